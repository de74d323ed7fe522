package node

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store"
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
//
// It looks only at the shards that the node has now, so a node that slept
// through several epochs replays none of their transfers.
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
	p, err := h.position()
	for err == nil && p.Gaining.Active && ctx.Err() == nil {
		err = h.update(func(tx *store.Tx, at *position) error {
			defer func() { p = *at }()
			now := time.Now()
			return at.Gaining.step(tx, func(blob store.Blob) error { return h.enqueue(tx, at, blob.ID, now) })
		})
		h.healer.wake.send()
	}
	epoch := v.state.Epoch
	if err != nil || p.Signalled >= epoch && p.Filled {
		h.reached.Store(uint32(p.Signalled))
		return err
	}

	older, some, err := h.outstanding(epoch)
	if err != nil || older {
		return err
	}
	// A new store is not done until it has the blobs of this epoch too.
	caughtUp, _ := h.follower.standing()
	filled := p.Filled || caughtUp && !some
	if filled {
		h.reached.Store(uint32(epoch))
	}
	if p.Signalled >= epoch && !filled {
		return nil
	}
	// A private network is founded settled, but on Sui the first epoch begins with a change too.
	if p.Signalled < epoch && !v.owned.Empty() && (v.state.Previous != nil || v.state.Changing) {
		if err := failpoint.Hit(h.config.Dir, failHandoverCopied); err != nil {
			return err
		}
		if err := h.plane.operator.SyncDone(ctx, epoch); errors.Is(err, chain.ErrWrongEpoch) {
			return nil // the next view has the new epoch
		} else if err != nil {
			return err
		}
		if err := failpoint.Hit(h.config.Dir, failHandoverSignalled); err != nil {
			return err
		}
	}
	return h.update(func(_ *store.Tx, at *position) error {
		at.Signalled, at.Filled = epoch, filled
		return nil
	})
}

// outstanding reports whether the node may lack a blob certified before epoch,
// and whether it may lack any. A blob that the whole network has lost, or that
// is about to be marked invalid, does not count: it would hold the change for ever.
func (h *handover) outstanding(epoch chain.Epoch) (older, some bool, err error) {
	err = h.store.View(func(tx *store.Tx) error {
		p, err := readPosition(tx)
		if older = p.Epoch != epoch || p.OwnedEpoch != epoch || p.Gaining.Active; err != nil || older {
			return err
		}
		var failure error
		err = tx.Tasks(func(task store.Task) bool {
			var b blobState
			if b, failure = readBlob(tx, task.ID, p.Epoch); failure == nil && !task.Lost && !b.Disproved && h.owes(b, p.Owned.ShardSet) {
				some, older = true, b.certifiedEpoch() < epoch
			}
			return failure == nil && !older
		})
		return errors.Join(err, failure)
	})
	return older, some, err
}
