package serve

import (
	"context"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// fetchChunk is how much is read from the store, or sent, at a time, unless
	// one sliver is more.
	fetchChunk = 1 << 20
	// maxSymbolBytes bounds the symbols and openings asked of one source sliver.
	maxSymbolBytes = 4 << 20
)

func (s *service) Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send func(codec.ShardSet, []byte) error) error {
	return s.fetch(ctx, from, q, mustBeCertified, func(shards codec.ShardSet, data []byte, _ func()) error { return send(shards, data) })
}

// sender takes some shards' answer to a query. It may call moved to say that the caller is not stalled.
type sender = func(shards codec.ShardSet, data []byte, moved func()) error

func (s *service) fetch(ctx context.Context, from protocols.Caller, q protocols.Query, check func(custody.Blob) *protocols.Refusal, send sender) error {
	if !from.Background {
		defer s.Priority.Enter()()
	}
	b, err := s.find(ctx, from, q.ID, check)
	if err != nil {
		return err
	}
	layout, err := codec.NewLayout(s.shards, b.Size)
	if err != nil {
		return err
	}
	unit := q.UnitSize(layout)
	if !q.Targets.Empty() && unit > maxSymbolBytes {
		return protocols.Refuse(protocols.RequestTooLarge,
			"the targets come to %d bytes for each source, and the limit is %d; ask for fewer at a time", unit, maxSymbolBytes)
	}
	// What failed its last read is tried again: the disk may be back.
	held := q.Shards.Intersect(b.OnDisk(q.Axis))
	if held.Empty() {
		return protocols.Refuse(protocols.NotHeld, "this node has none of those %s slivers of blob %s", q.Axis, q.ID)
	}
	for shards := range held.Split(fetchChunk / max(unit, layout.SliverSize(q.Axis))) {
		q.Shards = shards
		if err := s.fetchChunk(ctx, from, q, layout, send); err != nil {
			return refusalFor(err)
		}
	}
	return nil
}

func (s *service) fetchChunk(ctx context.Context, from protocols.Caller, q protocols.Query, layout codec.Layout, send sender) error {
	allowance, size := s.allowance(from), layout.SliverSize(q.Axis)
	pool, memory := allowance.slivers, size
	if !q.Targets.Empty() {
		pool, memory = allowance.scratch, size+q.UnitSize(layout)
	}
	if from.Background {
		s.Priority.Yield(ctx, q.Shards.Len()*size)
	}
	lease, err := pool.borrow(ctx, from, q.Shards.Len()*memory)
	if err != nil {
		return err
	}
	defer lease.Release()
	buf := buffers.Get(q.Shards.Len() * size)
	defer buffers.Put(buf)

	// The store leaves out what fails its checksum, and queues the blob for healing.
	got, err := s.store.Read(q.ID, q.Axis, q.Shards, buf)
	if err != nil || got.Empty() {
		return err
	}
	data := buf[:got.Len()*size]
	if !q.Targets.Empty() {
		err = allowance.compute.Do(ctx, func() (err error) {
			targets := codec.Place(q.ID, s.shards).Slivers(q.Axis.Other(), q.Targets)
			data, err = codec.Symbols(layout, q.Axis, data, targets, q.Openings)
			return err
		})
		if err != nil {
			return err
		}
	}
	s.Served.Add(int64(len(data)))
	return lease.OnPeer(func() error { return send(got, data, lease.Moved) })
}
