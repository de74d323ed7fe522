// Package wait has what the node's background loops wait with: a [Wakeup] from
// another part, a [Pause], and the [Retry] of work that failed.
package wait

import (
	"context"
	"time"

	logging "github.com/ipfs/go-log/v2"
)

var log = logging.Logger("walrus/node")

// Wakeup wakes one goroutine. Wakeups that it has not yet taken merge into one.
// Sending on a nil Wakeup does nothing.
type Wakeup chan struct{}

// NewWakeup returns a Wakeup that has not been sent.
func NewWakeup() Wakeup { return make(Wakeup, 1) }

// Send never blocks.
func (s Wakeup) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Pause waits for d, and reports whether ctx is still live.
func Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Retry paces work that keeps failing, and logs it without filling the log. One goroutine uses it.
type Retry struct {
	// Problem begins the warning, as in "cannot read the chain".
	Problem  string
	failures int
	logged   time.Time
}

// Failed logs err unless it has logged lately, and returns how long to wait before the next try.
func (r *Retry) Failed(ctx context.Context, err error) time.Duration {
	const quiet, firstWait, longestWait = 5 * time.Minute, 250 * time.Millisecond, 5 * time.Second
	if ctx.Err() == nil && time.Since(r.logged) > quiet {
		log.Warnf("%s, and will keep trying: %v", r.Problem, err)
		r.logged = time.Now()
	}
	r.failures++
	return min(firstWait*time.Duration(r.failures), longestWait)
}

// Succeeded makes the wait after the next failure short again.
func (r *Retry) Succeeded() { r.failures = 0 }
