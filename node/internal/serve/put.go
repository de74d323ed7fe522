package serve

import (
	"cmp"
	"context"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

const (
	// uploadChunk is how much of an upload is verified and committed at a time,
	// unless one sliver is more. An interrupted upload keeps its whole chunks.
	uploadChunk = 8 << 20
	// verifyPiece is how much of a chunk is verified at a time, unless one sliver is more. It is
	// still in the processor's cache then, and the next piece arrives meanwhile.
	verifyPiece = 1 << 20
	// uploadStep is how much must arrive for an upload not to count as stuck.
	uploadStep = 256 << 10
)

// confirmable checks the epoch and the registration that a confirmation names. It does not look at the slivers.
func (s *service) confirmable(ctx context.Context, from protocols.Caller, c chain.Confirmation) (custody.Blob, *follow.View, error) {
	if err := s.Follower.AwaitEpoch(ctx, from.Arrived, c.Epoch); err != nil {
		return custody.Blob{}, nil, chainUnavailable(err)
	}
	v := s.Follower.View()
	if v.State.Epoch != c.Epoch {
		return custody.Blob{}, nil, wrongEpoch(c.Epoch, v)
	}
	if v.Owned.Empty() {
		return custody.Blob{}, nil, notAMember(v)
	}
	b, err := s.find(ctx, from, c.BlobID, func(b custody.Blob) *protocols.Refusal {
		switch {
		case len(b.Live) == 0 || registered(b, c.Object):
			return mustBeRegistered(b)
		case c.Object == chain.ObjectID{}:
			return protocols.Refuse(protocols.NotRegistered, "blob %s is registered only as deletable; name its object", b.ID)
		}
		return protocols.Refuse(protocols.NotRegistered, "blob %s has no deletable object %s", b.ID, c.Object)
	})
	return b, v, err
}

// registered reports whether a live registration can be certified with a
// confirmation that names object, which is zero for a permanent blob.
func registered(b custody.Blob, object chain.ObjectID) bool {
	for _, ref := range b.Live {
		if ref.Deletable && chain.ObjectID(ref.Object) == object || !ref.Deletable && object == (chain.ObjectID{}) {
			return true
		}
	}
	return false
}

// Confirm signs only for what the index holds, and the index names only what
// has been synced to disk.
func (s *service) Confirm(ctx context.Context, from protocols.Caller, c chain.Confirmation) (chain.Signature, error) {
	b, v, err := s.confirmable(ctx, from, c)
	if err != nil {
		return chain.Signature{}, err
	}
	if !b.Complete(v.Owned) {
		return chain.Signature{}, protocols.Refuse(protocols.NotHeld, "this node lacks some of its slivers of blob %s; put them first", b.ID)
	}
	return s.Key.Sign(c.Bytes()), nil
}

func (s *service) Put(ctx context.Context, from protocols.Caller, c chain.Confirmation, metadata []byte, upload protocols.Upload) (chain.Signature, error) {
	defer s.Priority.Enter()()
	b, v, err := s.confirmable(ctx, from, c)
	if err != nil {
		return chain.Signature{}, err
	}
	if !b.Complete(v.Owned) {
		meta, err := s.parseMetadata(b, metadata)
		if err != nil {
			return chain.Signature{}, err
		}
		defer s.Healer.UploadStarted(b.ID)()
		r := &receiver{service: s, meta: meta, upload: upload}
		if err := r.receive(ctx, from, b.Lacks(v.Owned)); err != nil {
			return chain.Signature{}, refusalFor(err)
		}
	}
	return s.Confirm(ctx, from, c)
}

// receiver takes one upload. It reads and verifies a chunk while the one before is committed.
type receiver struct {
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

func (r *receiver) receive(ctx context.Context, from protocols.Caller, wanted protocols.Wanted) (err error) {
	layout := r.meta.Layout()
	r.remaining = wanted.Bytes(layout) + int64(codec.MaxPartSize(r.shards))
	if r.release, err = r.Writer.Admit(r.remaining); err != nil {
		return err
	}
	defer func() { r.release() }()
	// Two chunks are in flight, and the store copies the one that it commits.
	chunk := max(uploadChunk, int64(layout.SliverSize(codec.Primary)))
	if r.lease, err = r.uploads.Borrow(ctx, min(3*chunk, 2*r.remaining), busyWait, from.Drop); err != nil {
		return err
	}
	defer r.lease.Release()
	defer func() {
		if last := r.awaitCommit(); err == nil {
			err = last
		}
	}()
	if err := r.upload.Accept(wanted); err != nil {
		return err
	}

	var writes []store.Write
	pending := 0
	for axis, shards := range wanted {
		for part := range shards.Split(uploadChunk / layout.SliverSize(codec.Axis(axis))) {
			write, err := r.readChunk(codec.Axis(axis), part)
			if err != nil {
				return err
			}
			// A small blob's two axes share one commit.
			writes, pending = append(writes, write), pending+len(write.Data)
			if pending >= uploadChunk/2 {
				if err := r.commit(writes); err != nil {
					return err
				}
				writes, pending = nil, 0
			}
		}
	}
	return r.commit(writes)
}

// readChunk reads some shards' slivers from the writer, and verifies each against its root in the metadata.
func (r *receiver) readChunk(axis codec.Axis, shards codec.ShardSet) (store.Write, error) {
	size := r.meta.Layout().SliverSize(axis)
	write := store.Write{ID: r.meta.ID(), Axis: axis, Shards: shards, Data: buffers.Get(shards.Len() * size)}
	var verifying errgroup.Group
	verifying.SetLimit(runtime.GOMAXPROCS(0))
	rest := write.Data
	for piece := range shards.Split(verifyPiece / size) {
		data := rest[:piece.Len()*size]
		rest = rest[len(data):]
		if err := r.read(data); err != nil {
			return store.Write{}, cmp.Or(verifying.Wait(), err)
		}
		verifying.Go(func() error { return r.verify(r.meta, axis, piece, data) })
	}
	return write, verifying.Wait()
}

func (r *receiver) read(data []byte) error {
	for step := range slices.Chunk(data, uploadStep) {
		if err := r.lease.OnPeer(func() error { return r.upload.ReadFull(step) }); err != nil {
			return err
		}
	}
	return nil
}

func (s *service) verify(meta *codec.Metadata, axis codec.Axis, shards codec.ShardSet, data []byte) error {
	bad, err := meta.VerifySlivers(axis, codec.Place(meta.ID(), s.shards).Slivers(axis, shards), data)
	if err == nil && len(bad) > 0 {
		err = protocols.Refuse(protocols.WrongSliver, "%s sliver %d of blob %s does not match its root in the metadata", axis, bad[0], meta.ID())
	}
	return err
}

// commit waits for the commit before it, and then starts this one in the background.
func (r *receiver) commit(writes []store.Write) error {
	if !r.partKept {
		// The node's shards may have changed since the upload began.
		b, err := r.Follower.Blob(r.meta.ID())
		if err != nil {
			return err
		}
		writes, r.partKept = append(writes, store.Write{ID: b.ID, Metadata: r.Writer.Part(r.meta, b.MetadataShards(r.Follower.View().Owned))}), true
	}
	if err := r.awaitCommit(); err != nil || len(writes) == 0 {
		return err
	}
	// What is on disk counts as stored now, so hold room for the rest only.
	r.release()
	release, err := r.Writer.Admit(r.remaining)
	if err != nil {
		return err
	}
	r.release = release
	for _, w := range writes {
		r.remaining -= int64(len(w.Data) + len(w.Metadata))
	}
	done := make(chan error, 1)
	r.committing = done
	go func() { done <- r.Writer.Write(writes) }()
	return nil
}

func (r *receiver) awaitCommit() error {
	done := r.committing
	if r.committing = nil; done == nil {
		return nil
	}
	return <-done
}
