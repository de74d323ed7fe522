package node

import (
	"context"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/node/internal/custody"
)

// loadSnapshot bridges events that the chain no longer has, or never had if the
// node comes from another history of it. A crash only means starting again.
func (f *follower) loadSnapshot(ctx context.Context, forked bool) error {
	source, ok := f.plane.follower.(chain.Snapshotter)
	if !ok {
		source = peerSnapshot{f.core}
	}
	if checkpoint := f.view().cursor.Checkpoint; forked {
		log.Warnf("the ledger has forked: it lacks entry %d, which this node had acted on. The node follows it all the same, and sets aside the blobs that it does not list", checkpoint)
	} else {
		log.Infof("the events after checkpoint %d are pruned; reading a snapshot", checkpoint)
	}
	f.loading = true
	if err := f.custodian.update(func(d decision) error { d.BeginSnapshot(forked); return nil }); err != nil {
		return err
	}
	var epoch chain.Epoch
	cursor, err := source.Snapshot(ctx, func(events []chain.Event) error {
		return f.custodian.update(func(d decision) error {
			defer func() { epoch = d.LoadingEpoch }()
			return f.applyAll(d, events)
		})
	})
	if err != nil {
		return fmt.Errorf("%w, and no snapshot could be read: %w", chain.ErrPruned, err)
	}
	for walk := (custody.Walk{Active: true}); walk.Active; {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err := f.custodian.update(func(d decision) error { return d.do(d.SetAsideUnlisted(&walk)) }); err != nil {
			return err
		}
	}
	state, err := f.freshState(ctx, []chain.Event{{Epoch: epoch, Body: chain.EpochChangeStart{}}})
	if err != nil {
		return err
	}
	defer f.reviewer.wake.send()
	return f.commit(state, func(d decision) error { d.EndSnapshot(cursor, state); return nil })
}
