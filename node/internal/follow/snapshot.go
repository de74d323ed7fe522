package follow

import (
	"context"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
)

// loadSnapshot replaces the blob state by the chain's present one, when the events
// after the node's cursor are pruned or the cursor is from another history. After
// a crash it starts again.
func (f *Follower) loadSnapshot(ctx context.Context, forked bool) error {
	source, ok := f.config.Chain.(chain.Snapshotter)
	if !ok {
		source = memberSnapshot{f.config}
	}
	if checkpoint := f.View().Cursor.Checkpoint; forked {
		log.Warnf("the ledger has forked: it lacks entry %d, which this node had acted on. The node follows it all the same, and sets aside the blobs that it does not list", checkpoint)
	} else {
		log.Infof("the events after checkpoint %d are pruned; reading a snapshot", checkpoint)
	}
	f.loading = true
	if err := f.config.Custodian.Update(func(d custodian.Decision) error { d.BeginSnapshot(forked); return nil }); err != nil {
		return err
	}
	var epoch chain.Epoch
	cursor, err := source.Snapshot(ctx, func(events []chain.Event) error {
		return f.config.Custodian.Update(func(d custodian.Decision) error {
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
		if err := f.config.Custodian.Update(func(d custodian.Decision) error { return d.Do(d.SetAsideUnlisted(&walk)) }); err != nil {
			return err
		}
	}
	state, err := f.freshState(ctx, []chain.Event{{Epoch: epoch, Body: chain.EpochChangeStart{}}})
	if err != nil {
		return err
	}
	defer f.config.ShardsMoved.Send()
	return f.commit(state, func(d custodian.Decision) error { d.EndSnapshot(cursor, state); return nil })
}
