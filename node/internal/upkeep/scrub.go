package upkeep

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/store"
)

const (
	// scrubStep is how much is checked between two pauses.
	scrubStep = 16 << 20
	// scrubRest is the pause between two passes, and scrubDelay that before the first.
	scrubRest, scrubDelay = 6 * time.Hour, 10 * time.Second
)

// Scrubber reads all stored bytes, slowly, so that damage is found and healed
// before anyone needs them.
type Scrubber struct {
	Store    *store.Store
	Priority *limit.Priority
	// Rate is in bytes a second. A negative one turns scrubbing off.
	Rate int64
	// Rest, unless zero, replaces the pause before each pass.
	Rest time.Duration
	// Checked counts the bytes read.
	Checked *atomic.Int64
}

// Run scrubs until ctx ends.
func (s Scrubber) Run(ctx context.Context) {
	if s.Rate < 0 {
		return
	}
	failing := wait.Retry{Problem: "cannot check stored data"}
	for rest := cmp.Or(s.Rest, scrubDelay); wait.Pause(ctx, rest); {
		step := min(s.Rate, scrubStep)
		s.Priority.Yield(ctx, int(step))
		checked, passDone, err := s.Store.Scrub(ctx, step)
		s.Checked.Add(checked)
		rest = time.Duration(float64(checked) / float64(s.Rate) * float64(time.Second))
		if err != nil {
			rest += failing.Failed(ctx, err)
		} else if passDone {
			rest += cmp.Or(s.Rest, scrubRest)
		}
	}
}
