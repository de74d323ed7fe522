// Package upkeep frees what the node no longer needs, and checks what it keeps. It
// has three loops, one to a file: [Sweeper] frees expired blobs, [Reviewer] frees
// shards that their new owners have confirmed, and [Scrubber] looks for damage.
// What may be freed is decided in package custody.
package upkeep

import (
	"context"
	"errors"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/wait"
)

var log = logging.Logger("walrus/node")

// sweepPace is the least time between two sweeps, and sweepRest the most.
const sweepPace, sweepRest = 500 * time.Millisecond, time.Minute

// Sweeper frees what has expired, and gives dead space back to the file system.
type Sweeper struct {
	Custodian custodian.Custodian
	Follower  *follow.Follower
	// Wake starts a sweep before it is due.
	Wake wait.Wakeup
}

// Run sweeps whenever the chain has moved, until ctx ends.
func (s Sweeper) Run(ctx context.Context) {
	failing := wait.Retry{Problem: "cannot free disk space"}
	var swept sweepMark
	for {
		v := s.Follower.View()
		// Space is reclaimed even if expiry has failed.
		expiry := s.expire(ctx, &swept)
		began := time.Now()
		freed, reclaiming := s.Custodian.Store.Reclaim(ctx)
		rest, pace := sweepRest, sweepPace
		if freed == 0 { // listing the payload files, which may be very many, takes at most a fifth of the time
			pace = min(max(pace, 4*time.Since(began)), sweepRest)
		}
		if err := errors.Join(expiry, reclaiming); err != nil {
			rest = failing.Failed(ctx, err)
		}
		select {
		case <-v.Replaced():
		case <-s.Wake:
		case <-time.After(rest):
		case <-ctx.Done():
		}
		if !wait.Pause(ctx, pace) {
			return
		}
	}
}

// sweepMark names the last epoch for which everything has been expired. It includes
// the snapshot generation, because after a snapshot an epoch can come a second time.
type sweepMark struct {
	epoch      chain.Epoch
	generation uint32
}

func (s Sweeper) expire(ctx context.Context, swept *sweepMark) error {
	for walk := (custody.Walk{Active: true}); walk.Active && s.Follower.Fork() == nil && ctx.Err() == nil; {
		// Decide may call its input twice, so each call starts from the same place.
		from := walk
		_, err := s.Custodian.Decide(func(m *custody.Machine) ([]custody.Action, error) { walk = from; return m.SetAsideExpired(&walk) })
		if err != nil {
			return err
		}
	}
	for ctx.Err() == nil {
		var mark sweepMark
		forkSeen, safe := s.Follower.Fork() != nil, false
		_, err := s.Custodian.Decide(func(m *custody.Machine) ([]custody.Action, error) {
			mark = sweepMark{m.Epoch, m.Generation}
			_, safe = m.Expire(forkSeen)
			return nil, nil
		})
		if err != nil || !safe || mark == *swept {
			return err
		}
		more := true
		err = s.Custodian.Update(func(d custodian.Decision) (err error) {
			if free, safe := d.Expire(forkSeen); safe {
				more, err = free.Do(d.Tx)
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
