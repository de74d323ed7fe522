package ingest

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/store"
)

// bufferBytes is how much a Buffer collects for one commit.
const bufferBytes = 8 << 20

// Buffer groups the writes of background work into large commits, which give way
// to users' requests. One commit runs while the next fills; then callers wait.
type Buffer struct {
	writer    *Writer
	ctx       context.Context
	committed *atomic.Int64

	// committing is held during a commit. It is taken with mu held, so commits keep their order.
	committing sync.Mutex
	mu         sync.Mutex // guards writes and bytes
	writes     []store.Write
	bytes      int
}

// NewBuffer returns an empty Buffer that adds the bytes it commits to committed.
func (w *Writer) NewBuffer(ctx context.Context, committed *atomic.Int64) *Buffer {
	return &Buffer{writer: w, ctx: ctx, committed: committed}
}

// AddCopy adds slivers whose memory stays with the caller.
func (b *Buffer) AddCopy(id codec.BlobID, axis codec.Axis, shards codec.ShardSet, data []byte) error {
	kept := buffers.Get(len(data))
	copy(kept, data)
	return b.Add(store.Write{ID: id, Axis: axis, Shards: shards, Data: kept})
}

// AddEncoded adds some shards' slivers of an encoded blob.
func (b *Buffer) AddEncoded(encoded *codec.Encoded, axis codec.Axis, shards codec.ShardSet) error {
	meta := encoded.Metadata()
	size := meta.Layout().SliverSize(axis)
	for part := range shards.Split(bufferBytes / size) {
		data := bytes.NewBuffer(buffers.Get(part.Len() * size)[:0])
		if err := encoded.WriteSlivers(data, axis, codec.Place(meta.ID(), b.writer.Shards).Slivers(axis, part)); err != nil {
			return err
		}
		if err := b.Add(store.Write{ID: meta.ID(), Axis: axis, Shards: part, Data: data.Bytes()}); err != nil {
			return err
		}
	}
	return nil
}

// Add takes over w.Data, which comes from package buffers.
func (b *Buffer) Add(w store.Write) error {
	b.mu.Lock()
	b.writes = append(b.writes, w)
	if b.bytes += len(w.Data) + len(w.Metadata); b.bytes < bufferBytes {
		b.mu.Unlock()
		return nil
	}
	return b.commitAndUnlock()
}

// Flush commits all that has been added.
func (b *Buffer) Flush() error {
	b.mu.Lock()
	return b.commitAndUnlock()
}

func (b *Buffer) commitAndUnlock() error {
	b.committing.Lock()
	defer b.committing.Unlock()
	writes, size := b.writes, b.bytes
	b.writes, b.bytes = nil, 0
	b.mu.Unlock()
	if len(writes) == 0 {
		return nil
	}
	b.writer.Priority.Yield(b.ctx, size)
	release, err := b.writer.Admit(int64(size))
	if err != nil {
		return err
	}
	defer release()
	if err = b.writer.Write(MergeSingles(writes)); err == nil {
		b.committed.Add(int64(size))
	}
	return err
}

// MergeSingles joins the writes of one sliver each, as HTTPS brings them, into one for each blob and axis. Every
// write costs an entry in the index for as long as its blob lives. Data comes from package buffers, and goes back there.
func MergeSingles(writes []store.Write) (merged []store.Write) {
	type line struct {
		id   codec.BlobID
		axis codec.Axis
	}
	singles := map[line]map[codec.ShardIndex][]byte{}
	for _, w := range writes {
		if w.Shards.Len() != 1 || len(w.Metadata) > 0 {
			merged = append(merged, w)
			continue
		}
		of := line{w.ID, w.Axis}
		if singles[of] == nil {
			singles[of] = map[codec.ShardIndex][]byte{}
		}
		for shard := range w.Shards.All() {
			singles[of][shard] = w.Data
		}
	}
	for of, slivers := range singles {
		shards := slices.Sorted(maps.Keys(slivers))
		data := slivers[shards[0]]
		if len(shards) > 1 {
			data = buffers.Get(len(shards) * len(data))[:0]
			for _, shard := range shards {
				data = append(data, slivers[shard]...)
				buffers.Put(slivers[shard])
			}
		}
		merged = append(merged, store.Write{ID: of.id, Axis: of.axis, Shards: codec.NewShardSet(shards...), Data: data})
	}
	return merged
}
