package custody

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// simDisk is a store in memory. Its index can be wrong about its bytes, as a real one can.
type simDisk struct {
	// blobs are in order of ID.
	blobs []*simBlob
	// away makes every read fail, until the disk is back.
	away bool
}

type simBlob struct {
	store.Blob
	refs []store.Ref
	held store.Holding
	task *store.Task
	// rotten has the slivers whose bytes are gone, whether or not the index knows.
	rotten protocols.Wanted
}

// intact returns the slivers whose bytes are on the disk.
func (b *simBlob) intact(axis codec.Axis) codec.ShardSet {
	if b == nil {
		return codec.ShardSet{}
	}
	return b.held.Slivers[axis].Union(b.held.Unreadable[axis]).Minus(b.rotten[axis])
}

func (d *simDisk) search(id codec.BlobID) (int, bool) {
	return slices.BinarySearchFunc(d.blobs, id, func(b *simBlob, id codec.BlobID) int { return bytes.Compare(b.ID[:], id[:]) })
}

func (d *simDisk) find(id codec.BlobID) *simBlob {
	if at, ok := d.search(id); ok {
		return d.blobs[at]
	}
	return nil
}

func (d *simDisk) create(id codec.BlobID, size int64) *simBlob {
	at, ok := d.search(id)
	if !ok {
		d.blobs = slices.Insert(d.blobs, at, &simBlob{Blob: store.Blob{ID: id, Size: size}})
	}
	return d.blobs[at]
}

// read returns the slivers that can be read now, and lets the index know.
func (d *simDisk) read(id codec.BlobID) (got protocols.Wanted) {
	b := d.find(id)
	if b == nil {
		return got
	}
	before := b.held
	for axis := range got {
		all := b.held.Slivers[axis].Union(b.held.Unreadable[axis])
		if !d.away {
			got[axis] = all.Minus(b.rotten[axis])
		}
		b.held.Slivers[axis], b.held.Unreadable[axis] = got[axis], all.Minus(got[axis])
	}
	if b.held != before && b.task == nil {
		b.task = &store.Task{ID: id}
	}
	return got
}

func (d *simDisk) write(id codec.BlobID, axis codec.Axis, shards codec.ShardSet) {
	if b := d.find(id); b != nil && b.Invalid == nil && !shards.Empty() {
		shards = shards.Minus(b.held.Slivers[axis])
		b.held.Metadata, b.held.Slivers[axis] = true, b.held.Slivers[axis].Union(shards)
		b.held.Unreadable[axis], b.rotten[axis] = b.held.Unreadable[axis].Minus(shards), b.rotten[axis].Minus(shards)
	}
}

// rebuildIndex forgets all that the payload does not say.
func (d *simDisk) rebuildIndex() {
	d.blobs = slices.DeleteFunc(d.blobs, func(b *simBlob) bool { return b.held == store.Holding{} })
	for _, b := range d.blobs {
		b.refs, b.task = []store.Ref{{End: store.UnknownEnd}}, nil
	}
}

func (d *simDisk) Blob(id codec.BlobID) (store.Blob, bool, error) {
	if b := d.find(id); b != nil {
		return b.Blob, true, nil
	}
	return store.Blob{}, false, nil
}

func (d *simDisk) Blobs(after *codec.BlobID, limit int) (page []store.Blob, _ error) {
	for _, b := range d.blobs {
		if len(page) < limit && (after == nil || bytes.Compare(b.ID[:], after[:]) > 0) {
			page = append(page, b.Blob)
		}
	}
	return page, nil
}

func (d *simDisk) Refs(id codec.BlobID) ([]store.Ref, error)      { return d.find(id).refs, nil }
func (d *simDisk) Holding(id codec.BlobID) (store.Holding, error) { return d.find(id).held, nil }
func (d *simDisk) MetadataSize(codec.BlobID) (int64, error)       { return 1, nil }
func (d *simDisk) SetPoolEnd(store.ObjectID, store.Epoch) error   { return nil }

func (d *simDisk) Tasks(visit func(store.Task) bool) error {
	for _, b := range d.blobs {
		if b.task != nil && !visit(*b.task) {
			break
		}
	}
	return nil
}

func (d *simDisk) PutTask(task store.Task) error {
	if b := d.find(task.ID); b != nil && b.Invalid == nil {
		b.task = &task
	}
	return nil
}

func (d *simDisk) PutRef(id codec.BlobID, size int64, ref store.Ref) error {
	if b := d.create(id, size); b.Invalid == nil {
		b.refs = append(slices.DeleteFunc(b.refs, func(r store.Ref) bool { return r.Object == ref.Object }), ref)
	}
	return nil
}

func (d *simDisk) DeleteRef(id codec.BlobID, object store.ObjectID) error {
	at, ok := d.search(id)
	if !ok || d.blobs[at].Invalid != nil {
		return nil
	}
	b := d.blobs[at]
	if b.refs = slices.DeleteFunc(b.refs, func(r store.Ref) bool { return r.Object == object }); len(b.refs) == 0 {
		d.blobs = slices.Delete(d.blobs, at, at+1)
	}
	return nil
}

func (d *simDisk) Expire(epoch store.Epoch, limit int) (count int, err error) {
	for _, b := range slices.Clone(d.blobs) {
		for _, ref := range slices.Clone(b.refs) {
			if ref.End <= epoch && count < limit {
				count, err = count+1, cmp.Or(err, d.DeleteRef(b.ID, ref.Object))
			}
		}
	}
	return count, err
}

func (d *simDisk) Invalidate(id codec.BlobID, event store.EventID) error {
	b := d.create(id, 0)
	*b = simBlob{Blob: store.Blob{ID: id, Invalid: &event}}
	return nil
}

func (d *simDisk) DropShards(id codec.BlobID, shards codec.ShardSet) error {
	b := d.find(id)
	for axis := range b.rotten {
		b.held.Slivers[axis], b.held.Unreadable[axis] = b.held.Slivers[axis].Minus(shards), b.held.Unreadable[axis].Minus(shards)
	}
	return nil
}

func (d *simDisk) DropData(id codec.BlobID) error {
	d.find(id).held = store.Holding{}
	return nil
}
