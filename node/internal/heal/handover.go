package heal

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/wait"
)

// The pause between two looks at the queue is from handoverPace to slowestHandoverPace.
const handoverPace, slowestHandoverPace = 50 * time.Millisecond, 10 * time.Second

// The steps of a handover at which tests inject failures.
const (
	FailCopied    failpoint.Name = "node/handover-copied"    // the shards are here, and the chain is not told
	FailSignalled failpoint.Name = "node/handover-signalled" // it is told, and the node has not recorded that
)

// Handover takes over gained shards. It queues every blob that lacks them, and
// the Healer copies or recovers each; when none is left, it tells the chain.
type Handover struct {
	Healer   *Healer
	Operator chain.Operator
	// FailScope is the scope of its failure points: the node's data directory.
	FailScope string

	reached atomic.Uint32
	// looked is how long the last look took, which passes over every task that holds up no signal.
	looked time.Duration
}

// Reached returns the last epoch for which the node has had all its shards.
func (h *Handover) Reached() chain.Epoch { return chain.Epoch(h.reached.Load()) }

// Run takes over the shards of each epoch, until ctx ends.
func (h *Handover) Run(ctx context.Context) {
	if !h.Healer.config.Follower.AwaitFirstCatchUp(ctx) {
		return
	}
	failing := wait.Retry{Problem: "cannot finish taking over this epoch's shards"}
	for {
		v := h.Healer.config.Follower.View()
		var retry <-chan time.Time
		if err := h.step(ctx, v); err != nil {
			retry = time.After(failing.Failed(ctx, err))
		}
		select {
		case <-v.Replaced():
		case <-h.Healer.progressed:
		case <-retry:
		case <-ctx.Done():
		}
		if !wait.Pause(ctx, min(max(handoverPace, 4*h.looked), slowestHandoverPace)) {
			return
		}
	}
}

// Wake makes Run look at the position again, since a walk may have been started from outside.
func (h *Handover) Wake() { h.Healer.progressed.Send() }

func (h *Handover) step(ctx context.Context, v *follow.View) error {
	p, err := h.Healer.config.Custodian.Position()
	for err == nil && p.Gaining.Active && ctx.Err() == nil {
		err = h.Healer.config.Custodian.Update(func(d custodian.Decision) error {
			defer func() { p = d.Position }()
			return d.Do(d.Gain())
		})
		h.Healer.config.Wake.Send()
	}
	if err != nil {
		return err
	}

	var (
		progress custody.Handover
		done     bool
	)
	caughtUp, _ := h.Healer.config.Follower.Progress()
	began := time.Now()
	err = h.Healer.config.Custodian.View(func(m *custody.Machine) (err error) {
		progress, done, err = m.Handover(v.State, caughtUp)
		return err
	})
	if h.looked = time.Since(began); err != nil || !done {
		return err
	}
	if progress.Filled {
		h.reached.Store(uint32(v.State.Epoch))
	}
	if progress.Signal {
		if err := h.signal(ctx, v.State.Epoch); errors.Is(err, chain.ErrWrongEpoch) {
			return nil // the next view has the new epoch
		} else if err != nil {
			return err
		}
	}
	_, err = h.Healer.config.Custodian.Decide(func(m *custody.Machine) ([]custody.Action, error) { m.HandedOver(progress); return nil, nil })
	return err
}

func (h *Handover) signal(ctx context.Context, epoch chain.Epoch) error {
	if err := failpoint.Hit(h.FailScope, FailCopied); err != nil {
		return err
	}
	if err := h.Operator.SyncDone(ctx, epoch); err != nil {
		return err
	}
	return failpoint.Hit(h.FailScope, FailSignalled)
}
