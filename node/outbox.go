package node

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/store"
)

// outboxBytes is how much healed data gathers for one commit.
const outboxBytes = 8 << 20

// outbox groups a batch's verified slivers into large commits. One commit runs
// while the next fills; more than that makes the senders wait.
type outbox struct {
	*core
	ctx context.Context
	// committed, if set, counts the bytes written.
	committed *atomic.Int64

	// committing is held for a commit, and is taken with mu held.
	committing sync.Mutex
	mu         sync.Mutex // guards writes and bytes
	writes     []store.Write
	bytes      int
}

func (o *outbox) addCopy(id codec.BlobID, axis codec.Axis, shards codec.ShardSet, data []byte) error {
	kept := buffers.Get(len(data))
	copy(kept, data)
	return o.add(store.Write{ID: id, Axis: axis, Shards: shards, Data: kept})
}

func (o *outbox) addEncoded(encoded *codec.Encoded, axis codec.Axis, shards codec.ShardSet) error {
	meta := encoded.Metadata()
	size := meta.Layout().SliverSize(axis)
	for part := range shards.Split(outboxBytes / size) {
		data := bytes.NewBuffer(buffers.Get(part.Len() * size)[:0])
		if err := encoded.WriteSlivers(data, axis, codec.Place(meta.ID(), o.shards).Slivers(axis, part)); err != nil {
			return err
		}
		if err := o.add(store.Write{ID: meta.ID(), Axis: axis, Shards: part, Data: data.Bytes()}); err != nil {
			return err
		}
	}
	return nil
}

// add takes over w.Data, which comes from package buffers.
func (o *outbox) add(w store.Write) error {
	o.mu.Lock()
	o.writes = append(o.writes, w)
	if o.bytes += len(w.Data) + len(w.Metadata); o.bytes < outboxBytes {
		o.mu.Unlock()
		return nil
	}
	return o.commitAndUnlock()
}

func (o *outbox) flush() error {
	o.mu.Lock()
	return o.commitAndUnlock()
}

func (o *outbox) commitAndUnlock() error {
	o.committing.Lock()
	defer o.committing.Unlock()
	writes, size := o.writes, o.bytes
	o.writes, o.bytes = nil, 0
	o.mu.Unlock()
	if len(writes) == 0 {
		return nil
	}
	o.priority.Yield(o.ctx, yieldFor(size))
	release, err := o.room.admit(int64(size))
	if err != nil {
		return err
	}
	defer release()
	if err = o.write(writes); err == nil && o.committed != nil {
		o.committed.Add(int64(size))
	}
	return err
}
