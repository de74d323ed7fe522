package node

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

// healDelay is how long after its certification a missing blob is left alone.
// The writer is usually still sending to the slower nodes.
const healDelay = 2 * time.Second

func (f *follower) applyAll(tx *store.Tx, p *position, events []chain.Event) error {
	for _, e := range events {
		if err := f.apply(tx, p, e); err != nil {
			return fmt.Errorf("apply %T of transaction %s: %w", e.Body, e.ID.Transaction, err)
		}
	}
	return nil
}

func (f *follower) apply(tx *store.Tx, p *position, e chain.Event) error {
	switch body := e.Body.(type) {
	case chain.BlobRegistered:
		return tx.PutRef(body.BlobID, body.Size, store.Ref{
			Object: store.ObjectID(body.Object), End: store.Epoch(body.End), Deletable: body.Deletable,
			Event: storeEvent(e.ID), Generation: p.Generation,
		})
	case chain.PooledBlobRegistered:
		return tx.PutRef(body.BlobID, body.Size, store.Ref{
			Object: store.ObjectID(body.Object), Pool: store.ObjectID(body.Pool), Deletable: body.Deletable,
			Event: storeEvent(e.ID), Generation: p.Generation,
		})
	case chain.PoolEnds:
		return tx.SetPoolEnd(store.ObjectID(body.Pool), store.Epoch(body.End))
	case chain.BlobCertified:
		return f.applyCertified(tx, p, e, body)
	case chain.PooledBlobCertified:
		return f.applyCertified(tx, p, e, chain.BlobCertified{BlobID: body.BlobID, Object: body.Object})
	case chain.BlobDeleted:
		return tx.DeleteRef(body.BlobID, store.ObjectID(body.Object))
	case chain.BlobInvalid:
		return tx.Invalidate(body.BlobID, storeEvent(e.ID))
	case chain.EpochChangeStart:
		if e.Epoch > p.Epoch {
			p.Epoch, p.Received = e.Epoch, shardSet{}
		}
	case chain.ShardsReceived:
		if e.Epoch == p.Epoch {
			p.Received.ShardSet = p.Received.Union(body.Shards)
		}
	}
	return nil
}

func (f *follower) applyCertified(tx *store.Tx, p *position, e chain.Event, body chain.BlobCertified) error {
	ref, known, err := tx.Ref(body.BlobID, store.ObjectID(body.Object))
	if err != nil || !known {
		return err // an invalid blob has no refs
	}
	ref.End, ref.CertifiedEpoch, ref.Event = store.Epoch(body.End), store.Epoch(e.Epoch), storeEvent(e.ID)
	if err := tx.PutRef(body.BlobID, 0, ref); err != nil {
		return err
	}
	due := time.Now()
	if e.Epoch >= p.OwnedEpoch {
		due = due.Add(cmp.Or(f.config.healDelay, healDelay))
	}
	return f.enqueue(tx, p, body.BlobID, due)
}

// enqueue gives a blob a task if the node owes it anything.
func (c *core) enqueue(tx *store.Tx, p *position, id codec.BlobID, due time.Time) error {
	b, err := readBlob(tx, id, p.Epoch)
	if err != nil || !c.owes(b, p.Owned.ShardSet) {
		return err
	}
	return tx.PutTask(store.Task{ID: id, Due: due})
}

// resync bridges events that the chain no longer has, from a snapshot. The
// cursor and the epoch move last, so nothing expires on half a snapshot, and a
// crash only means starting again.
func (f *follower) resync(ctx context.Context) error {
	source, ok := f.plane.follower.(chain.Snapshotter)
	if !ok {
		source = peerSnapshot{f.core}
	}
	log.Infof("the events after checkpoint %d are pruned; reading a snapshot", f.view().cursor.Checkpoint)
	var shadow position
	err := f.update(func(_ *store.Tx, p *position) error {
		p.Generation++
		shadow = *p
		shadow.Epoch = 0 // the snapshot sets it
		return nil
	})
	if err != nil {
		return err
	}
	cursor, err := source.Snapshot(ctx, func(events []chain.Event) error {
		return f.store.Update(func(tx *store.Tx) error { return f.applyAll(tx, &shadow, events) })
	})
	if err != nil {
		return fmt.Errorf("%w, and no snapshot could be read: %w", chain.ErrPruned, err)
	}
	for stale := (walk{Active: true}); stale.Active; {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		err := f.store.Update(func(tx *store.Tx) error {
			return stale.step(tx, func(blob store.Blob) error { return deleteOlderRefs(tx, blob.ID, shadow.Generation) })
		})
		if err != nil {
			return err
		}
	}
	state, err := f.freshState(ctx, []chain.Event{{Epoch: shadow.Epoch, Body: chain.EpochChangeStart{}}})
	if err != nil {
		return err
	}
	return f.commit(state, func(_ *store.Tx, p *position) error {
		p.Cursor, p.Epoch, p.Received = cursor, shadow.Epoch, shadow.Received
		if state.Epoch < p.OwnedEpoch {
			// The node has come back from an abandoned branch of the ledger, whose
			// handovers never happened.
			p.OwnedEpoch, p.Signalled, p.Gaining = state.Epoch, 0, walk{Active: true}
		}
		return nil
	})
}

func deleteOlderRefs(tx *store.Tx, id codec.BlobID, generation uint32) error {
	refs, err := tx.Refs(id)
	for _, ref := range refs {
		if err == nil && ref.Generation < generation {
			err = tx.DeleteRef(id, ref.Object)
		}
	}
	return err
}
