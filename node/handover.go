package node

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/node/internal/custody"
)

// handoverPace is the least time between two looks at the queue.
const handoverPace = 50 * time.Millisecond

// The steps at which tests inject failures, in the scope of the data directory.
const (
	failHandoverCopied    failpoint.Name = "node/handover-copied"    // the shards are here, and the chain is not told
	failHandoverSignalled failpoint.Name = "node/handover-signalled" // it is told, and the node has not recorded that
)

// handover takes over gained shards. It queues every blob that lacks them, and
// the healer copies or recovers each; when none is left, it tells the chain.
type handover struct {
	*core
	wake signal
	// reached is the last epoch for which the node has had all its shards.
	reached atomic.Uint32
}

func newHandover(c *core) *handover { return &handover{core: c, wake: newSignal()} }

func (h *handover) run(ctx context.Context) {
	if !h.follower.awaitSettled(ctx) {
		return
	}
	failing := trouble{what: "cannot finish taking over this epoch's shards"}
	for {
		v := h.view()
		var retry <-chan time.Time
		if err := h.step(ctx, v); err != nil {
			retry = time.After(failing.note(ctx, err))
		}
		select {
		case <-v.replaced:
		case <-h.wake:
		case <-retry:
		case <-ctx.Done():
		}
		if !pause(ctx, handoverPace) {
			return
		}
	}
}

func (h *handover) step(ctx context.Context, v *view) error {
	p, err := h.custodian.position()
	for err == nil && p.Gaining.Active && ctx.Err() == nil {
		err = h.custodian.update(func(d decision) error {
			defer func() { p = d.Position }()
			return d.do(d.Gain())
		})
		h.healer.wake.send()
	}
	if err != nil {
		return err
	}

	var (
		progress custody.Handover
		done     bool
	)
	caughtUp, _ := h.follower.standing()
	err = h.custodian.view(func(m *custody.Machine) (err error) {
		progress, done, err = m.Handover(v.state, caughtUp)
		return err
	})
	if err != nil || !done {
		return err
	}
	if progress.Whole {
		h.reached.Store(uint32(v.state.Epoch))
	}
	if progress.Signal {
		if err := h.signal(ctx, v.state.Epoch); errors.Is(err, chain.ErrWrongEpoch) {
			return nil // the next view has the new epoch
		} else if err != nil {
			return err
		}
	}
	_, err = h.custodian.decide(func(m *custody.Machine) ([]custody.Action, error) { m.HandedOver(progress); return nil, nil })
	return err
}

func (h *handover) signal(ctx context.Context, epoch chain.Epoch) error {
	if err := failpoint.Hit(h.config.Dir, failHandoverCopied); err != nil {
		return err
	}
	if err := h.plane.operator.SyncDone(ctx, epoch); err != nil {
		return err
	}
	return failpoint.Hit(h.config.Dir, failHandoverSignalled)
}
