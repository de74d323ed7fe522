package node

import (
	"context"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

const (
	// uploadChunk is how much of an upload is verified and committed at a time,
	// unless one sliver is more. An interrupted upload keeps its whole chunks.
	uploadChunk = 8 << 20
	// uploadStep is how much must arrive for an upload not to count as stuck.
	uploadStep = 256 << 10
)

// confirmable checks all that a confirmation states, but for the slivers.
func (s *service) confirmable(ctx context.Context, from protocols.Caller, c chain.Confirmation) (blobState, *view, error) {
	if err := s.follower.awaitEpoch(ctx, from.Arrived, c.Epoch); err != nil {
		return blobState{}, nil, chainUnavailable(err)
	}
	v := s.view()
	if v.state.Epoch != c.Epoch {
		return blobState{}, nil, wrongEpoch(c.Epoch, v)
	}
	if v.owned.Empty() {
		return blobState{}, nil, notAMember(v)
	}
	b, err := s.find(ctx, from, c.BlobID, func(b blobState) *protocols.Refusal {
		switch {
		case len(b.Live) == 0 || b.registered(c.Object):
			return mustBeRegistered(b)
		case c.Object == chain.ObjectID{}:
			return protocols.Refuse(protocols.NotRegistered, "blob %s is registered only as deletable; name its object", b.ID)
		}
		return protocols.Refuse(protocols.NotRegistered, "blob %s has no deletable object %s", b.ID, c.Object)
	})
	return b, v, err
}

// Confirm signs only for what the index holds, and the index names only what
// has been synced to disk.
func (s *service) Confirm(ctx context.Context, from protocols.Caller, c chain.Confirmation) (chain.Signature, error) {
	b, v, err := s.confirmable(ctx, from, c)
	if err != nil {
		return chain.Signature{}, err
	}
	if !b.Complete(v.owned) {
		return chain.Signature{}, protocols.Refuse(protocols.NotHeld, "this node lacks some of its slivers of blob %s; put them first", b.ID)
	}
	return s.identity.BLS.Sign(c.Bytes()), nil
}

func (s *service) Put(ctx context.Context, from protocols.Caller, c chain.Confirmation, metadata []byte, upload protocols.Upload) (chain.Signature, error) {
	defer s.priority.Enter()()
	b, v, err := s.confirmable(ctx, from, c)
	if err != nil {
		return chain.Signature{}, err
	}
	if !b.Complete(v.owned) {
		meta, err := s.parseMetadata(b, metadata)
		if err != nil {
			return chain.Signature{}, err
		}
		defer s.healer.uploadStarted(b.ID)()
		in := &intake{service: s, meta: meta, upload: upload}
		if err := in.receive(ctx, from, b.Lacks(v.owned)); err != nil {
			return chain.Signature{}, refusalFor(err)
		}
	}
	return s.Confirm(ctx, from, c)
}

// intake is one upload. It reads and verifies a chunk while the last is committed.
type intake struct {
	*service
	meta   *codec.Metadata
	upload protocols.Upload
	lease  *limit.Lease
	// partKept says that the node's part of the metadata has gone to disk.
	partKept bool

	// remaining is the bytes still to commit, and release frees the room held for them.
	remaining int64
	release   func()
	// committing, unless nil, delivers the result of the commit under way.
	committing chan error
}

func (in *intake) receive(ctx context.Context, from protocols.Caller, wanted protocols.Wanted) (err error) {
	layout := in.meta.Layout()
	in.remaining = wanted.Bytes(layout) + int64(codec.MaxPartSize(in.shards))
	if in.release, err = in.room.admit(in.remaining); err != nil {
		return err
	}
	defer func() { in.release() }()
	// Two chunks are in flight, and the store copies the one that it commits.
	chunk := max(uploadChunk, int64(layout.SliverSize(codec.Primary)))
	if in.lease, err = in.uploads.Borrow(ctx, min(3*chunk, 2*in.remaining), busyWait, from.Drop); err != nil {
		return err
	}
	defer in.lease.Release()
	defer func() {
		if last := in.awaitCommit(); err == nil {
			err = last
		}
	}()
	if err := in.upload.Accept(wanted); err != nil {
		return err
	}

	var writes []store.Write
	pending := 0
	for axis, shards := range wanted {
		for part := range shards.Split(uploadChunk / layout.SliverSize(codec.Axis(axis))) {
			write, err := in.readChunk(codec.Axis(axis), part)
			if err != nil {
				return err
			}
			// A small blob's two axes share one commit.
			writes, pending = append(writes, write), pending+len(write.Data)
			if pending >= uploadChunk/2 {
				if err := in.commit(writes); err != nil {
					return err
				}
				writes, pending = nil, 0
			}
		}
	}
	return in.commit(writes)
}

func (in *intake) readChunk(axis codec.Axis, shards codec.ShardSet) (store.Write, error) {
	data := buffers.Get(shards.Len() * in.meta.Layout().SliverSize(axis))
	for step := range slices.Chunk(data, uploadStep) {
		if err := in.lease.OnPeer(func() error { return in.upload.ReadFull(step) }); err != nil {
			return store.Write{}, err
		}
	}
	bad, err := in.meta.VerifySlivers(axis, codec.Place(in.meta.ID(), in.shards).Slivers(axis, shards), data)
	if err == nil && len(bad) > 0 {
		err = protocols.Refuse(protocols.WrongSliver, "%s sliver %d of blob %s does not match its root in the metadata", axis, bad[0], in.meta.ID())
	}
	return store.Write{ID: in.meta.ID(), Axis: axis, Shards: shards, Data: data}, err
}

// commit starts writing, once the last commit has ended.
func (in *intake) commit(writes []store.Write) error {
	if !in.partKept {
		// The node's shards may have changed since the upload began.
		b, err := in.blob(in.meta.ID())
		if err != nil {
			return err
		}
		writes, in.partKept = append(writes, store.Write{ID: b.ID, Metadata: metadataPart(in.meta, in.view().owned, b)}), true
	}
	if err := in.awaitCommit(); err != nil || len(writes) == 0 {
		return err
	}
	// What is on disk counts as stored now, so hold room for the rest only.
	in.release()
	release, err := in.room.admit(in.remaining)
	if err != nil {
		return err
	}
	in.release = release
	for _, w := range writes {
		in.remaining -= int64(len(w.Data) + len(w.Metadata))
	}
	done := make(chan error, 1)
	in.committing = done
	go func() { done <- in.write(writes) }()
	return nil
}

func (in *intake) awaitCommit() error {
	done := in.committing
	if in.committing = nil; done == nil {
		return nil
	}
	return <-done
}

// write commits verified bytes, and gives their buffers back.
func (c *core) write(writes []store.Write) error {
	err := c.store.Write(writes)
	owned := c.view().owned
	for _, w := range writes {
		if !w.Shards.Minus(owned).Empty() {
			c.reviewer.stray.Store(true)
			c.reviewer.wake.send()
		}
		if err == nil {
			c.stats.storedBytes.Add(int64(len(w.Data)))
		}
		buffers.Put(w.Data)
	}
	return err
}
