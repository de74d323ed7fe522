package serve

import (
	"context"
	"errors"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// confirmEvery is how often a large blob's confirmed shards are sent.
const confirmEvery = time.Second

var _ protocols.HoldingService = (*service)(nil)

// Holdings confirms a shard only after reading it back. The caller frees its copy on
// this answer, and the index still lists slivers whose disk has failed or is not mounted.
func (s *service) Holdings(ctx context.Context, from protocols.Caller, q protocols.HoldingQuery, send func(protocols.Wanted) error) error {
	b, err := s.find(ctx, from, q.ID, mustBeCertified)
	if err != nil {
		return err
	}
	if !q.Confirm {
		return send(protocols.Wanted{q.Shards.Intersect(b.Held.Slivers[codec.Primary]), q.Shards.Intersect(b.Held.Slivers[codec.Secondary])})
	}
	var shards codec.ShardSet
	if err := s.Custodian.View(func(m *custody.Machine) error { shards = m.Confirmable(b, q.Shards); return nil }); err != nil {
		return err
	}
	if holder, ok := s.Follower.View().NodeOf(from.Peer); ok && shards != q.Shards {
		// The caller has what this node lacks.
		s.HolderCalled(holder.ID)
		s.Healer.RetrySoon(q.ID)
	}
	if shards.Empty() {
		return nil
	}
	if _, err := s.store.Metadata(q.ID); errors.Is(err, store.ErrNotHeld) {
		return nil
	} else if err != nil {
		return err
	}
	layout, err := codec.NewLayout(s.shards, b.Size)
	if err != nil {
		return err
	}
	var intact codec.ShardSet
	sent := time.Now()
	for part := range shards.Split(fetchChunk / layout.SliverSize(codec.Primary)) {
		if part, err = s.readBack(ctx, from, q.ID, layout, part); err != nil {
			return refusalFor(err)
		}
		if intact = intact.Union(part); time.Since(sent) > confirmEvery {
			if err := send(protocols.Wanted{intact, intact}); err != nil {
				return err
			}
			intact, sent = codec.ShardSet{}, time.Now()
		}
	}
	return send(protocols.Wanted{intact, intact})
}

// readBack returns those of the shards whose two slivers pass their checksums.
func (s *service) readBack(ctx context.Context, from protocols.Caller, id codec.BlobID, layout codec.Layout, shards codec.ShardSet) (codec.ShardSet, error) {
	// A primary sliver is the larger of the two.
	allowance, size := s.allowance(from), shards.Len()*layout.SliverSize(codec.Primary)
	s.Priority.Yield(ctx, size)
	lease, err := allowance.scratch.borrow(ctx, from, size)
	if err != nil {
		return codec.ShardSet{}, err
	}
	defer lease.Release()
	buf := buffers.Get(size)
	defer buffers.Put(buf)
	// A short request causes all this reading, so it is limited like computation.
	err = allowance.compute.Do(ctx, func() (err error) {
		if shards, err = s.store.Read(id, codec.Primary, shards, buf); err == nil {
			shards, err = s.store.Read(id, codec.Secondary, shards, buf)
		}
		return err
	})
	return shards, err
}
