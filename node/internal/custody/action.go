package custody

import (
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

// Writer is what actions change. A *store.Tx is one.
type Writer interface {
	PutRef(id codec.BlobID, size int64, ref store.Ref) error
	SetPoolEnd(pool store.ObjectID, end store.Epoch) error
	PutTask(store.Task) error

	// These free bytes, and nothing outside this file calls them.

	DeleteRef(codec.BlobID, store.ObjectID) error
	Expire(epoch store.Epoch, limit int) (int, error)
	Invalidate(codec.BlobID, store.EventID) error
	DropShards(codec.BlobID, codec.ShardSet) error
	DropData(codec.BlobID) error
}

// Action is a change that the machine has decided on.
type Action interface {
	// Do makes the change. A fetch falls due counting from now.
	Do(w Writer, now time.Time) error
}

// A blob is set aside by a placeholder among its registrations in the store. asideObject
// is the placeholder's object ID, which no chain gives out.
var asideObject store.ObjectID

// register adds or replaces a registration.
type register struct {
	id   codec.BlobID
	size int64
	ref  store.Ref
}

func (a register) Do(w Writer, _ time.Time) error { return w.PutRef(a.id, a.size, a.ref) }

// endPool sets the end of a storage pool, and so of its registrations.
type endPool struct {
	pool store.ObjectID
	end  store.Epoch
}

func (a endPool) Do(w Writer, _ time.Time) error { return w.SetPoolEnd(a.pool, a.end) }

// fetch queues a blob for healing.
type fetch struct {
	id   codec.BlobID
	wait time.Duration
}

func (a fetch) Do(w Writer, now time.Time) error {
	return w.PutTask(store.Task{ID: a.id, Due: now.Add(a.wait)})
}

// setAside keeps a blob's bytes until an epoch begins, with or without a registration.
type setAside struct {
	id    codec.BlobID
	until store.Epoch
}

func (a setAside) Do(w Writer, _ time.Time) error {
	return w.PutRef(a.id, 0, store.Ref{Object: asideObject, End: a.until})
}

// unregister removes a registration or the placeholder. It frees nothing, because it
// is used only where the blob has another of them, or no bytes.
type unregister struct {
	id     codec.BlobID
	object store.ObjectID
}

func (a unregister) Do(w Writer, _ time.Time) error { return w.DeleteRef(a.id, a.object) }

// freeDeleted removes a registration that its owner has deleted. The blob's
// bytes go with the last one, unless they are set aside.
type freeDeleted struct {
	id     codec.BlobID
	object store.ObjectID
}

func (a freeDeleted) Do(w Writer, _ time.Time) error { return w.DeleteRef(a.id, a.object) }

// freeInvalid frees a blob that the chain has marked as badly encoded.
type freeInvalid struct {
	id    codec.BlobID
	event store.EventID
}

func (a freeInvalid) Do(w Writer, _ time.Time) error { return w.Invalidate(a.id, a.event) }

// FreeExpired removes the registrations and placeholders that have ended by an epoch,
// and frees each blob that has none left.
type FreeExpired struct {
	epoch store.Epoch
	page  int
}

// Do removes a page of them, and reports whether more may be left.
func (a FreeExpired) Do(w Writer) (more bool, err error) {
	count, err := w.Expire(a.epoch, a.page)
	return count == a.page, err
}

// FreeShards frees a blob's slivers of shards that belong to others.
type FreeShards struct {
	ID     codec.BlobID
	shards codec.ShardSet
	// all says that the node has no other shard of the blob, so its metadata goes too.
	all bool
}

// Do implements Action.
func (a FreeShards) Do(w Writer, _ time.Time) error {
	if a.all {
		return w.DropData(a.ID)
	}
	return w.DropShards(a.ID, a.shards)
}

// freeUnlisted frees, on the operator's word, a blob that is set aside and has no live registration.
type freeUnlisted struct{ id codec.BlobID }

func (a freeUnlisted) Do(w Writer, _ time.Time) error {
	if err := w.DropData(a.id); err != nil {
		return err
	}
	return w.DeleteRef(a.id, asideObject)
}
