package node

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/node/internal/custody"
)

const (
	// sweepPace is the least time between two sweeps, and sweepRest the most.
	sweepPace, sweepRest = 500 * time.Millisecond, time.Minute

	// scrubStep is how much is checked between two pauses.
	scrubStep = 16 << 20
	// scrubRest is the pause between two passes, and scrubDelay that before the first.
	scrubRest, scrubDelay = 6 * time.Hour, 10 * time.Second
)

// sweep frees what has expired, and gives dead space back to the file system.
func (c *core) sweep(ctx context.Context) {
	failing := trouble{what: "cannot free disk space"}
	var swept sweepMark
	for {
		v := c.view()
		// Each part runs even if the other has failed.
		expiry := c.expire(ctx, &swept)
		_, reclaiming := c.store.Reclaim(ctx)
		rest := sweepRest
		if err := errors.Join(expiry, reclaiming); err != nil {
			rest = failing.note(ctx, err)
		}
		select {
		case <-v.replaced:
		case <-c.sweepSoon:
		case <-time.After(rest):
		case <-ctx.Done():
		}
		if !pause(ctx, sweepPace) {
			return
		}
	}
}

// sweepMark is where on the chain nothing was left to expire. A snapshot can
// take the epoch back, so the epoch alone does not say.
type sweepMark struct {
	epoch      chain.Epoch
	generation uint32
}

func (c *core) expire(ctx context.Context, swept *sweepMark) error {
	for ctx.Err() == nil {
		var mark sweepMark
		forkSeen, safe := c.ledgerFork() != nil, false
		err := c.custodian.view(func(m *custody.Machine) error {
			mark = sweepMark{m.Epoch, m.Generation}
			_, safe = m.Expire(forkSeen)
			return nil
		})
		if err != nil || !safe || mark == *swept {
			return err
		}
		more := true
		err = c.custodian.update(func(d decision) (err error) {
			if free, safe := d.Expire(forkSeen); safe {
				more, err = free.Do(d.tx)
			}
			return err
		})
		if err != nil {
			return err
		}
		if !more {
			*swept = mark
		}
	}
	return ctx.Err()
}

// scrub reads all stored bytes, slowly, so that damage is found and healed
// before anyone needs them.
func (c *core) scrub(ctx context.Context) {
	rate := cmp.Or(c.config.ScrubRate, DefaultScrubRate)
	if rate < 0 {
		return
	}
	failing := trouble{what: "cannot check stored data"}
	for wait := cmp.Or(c.config.scrubRest, scrubDelay); pause(ctx, wait); {
		step := min(rate, scrubStep)
		c.priority.Yield(ctx, yieldFor(int(step)))
		checked, passDone, err := c.store.Scrub(ctx, step)
		c.stats.scrubbedBytes.Add(checked)
		wait = time.Duration(float64(checked) / float64(rate) * float64(time.Second))
		if err != nil {
			wait += failing.note(ctx, err)
		} else if passDone {
			wait += cmp.Or(c.config.scrubRest, scrubRest)
		}
	}
}
