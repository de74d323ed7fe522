package store

import (
	"bytes"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/kv"
)

// EventID identifies an event of the control plane.
type EventID struct {
	Transaction [32]byte
	Sequence    uint64
}

// Blob is a blob that has at least one registration, is set aside, or was marked invalid.
type Blob struct {
	ID   codec.BlobID
	Size int64
	// Invalid is the event that marked the blob invalid, or nil.
	Invalid *EventID
	// Disproved says that this node has verified an inconsistency proof.
	Disproved bool
}

// Tx is a transaction on the index, valid only inside View or Update. Once a
// method has failed, so does the transaction. What methods return is the
// caller's to keep.
type Tx struct {
	kv *kv.Tx
}

// lookUp returns the parsed value of a key, and whether there is one. A value that does not parse
// fails the transaction.
func lookUp[T any](tx *kv.Tx, table kv.Table, key []byte, parse func([]byte) (T, error)) (parsed T, ok bool) {
	value := tx.Get(table, key)
	if value == nil {
		return parsed, false
	}
	parsed, err := parse(value)
	tx.Fail(err)
	return parsed, err == nil
}

// Value returns what SetValue stored under key, or nil.
func (t *Tx) Value(key string) []byte { return bytes.Clone(t.kv.Get(tableValues, []byte("v"+key))) }

// SetValue stores a small value for the node. A nil value unsets the key.
func (t *Tx) SetValue(key string, v []byte) error {
	if v == nil {
		t.kv.Delete(tableValues, []byte("v"+key))
	} else {
		t.kv.Put(tableValues, []byte("v"+key), v)
	}
	return t.kv.Err()
}

func (t *Tx) totals() totals {
	sums, err := parseTotals(t.kv.Get(tableMeta, keyTotals))
	t.kv.Fail(err)
	return sums
}

// count adds d to the stored totals.
func (t *Tx) count(d totals) {
	s := t.totals()
	s = totals{s.blobs + d.blobs, s.tasks + d.tasks, s.live + d.live, s.size + d.size, s.lastFile + d.lastFile, s.unreadable + d.unreadable}
	t.kv.Put(tableMeta, keyTotals, s.encode())
}

// Blob returns a blob's record, and whether there is one.
func (t *Tx) Blob(id codec.BlobID) (Blob, bool, error) {
	b, ok := t.blob(id)
	return b, ok, t.kv.Err()
}

func (t *Tx) blob(id codec.BlobID) (Blob, bool) {
	return lookUp(t.kv, tableBlobs, blobKey(id, tagBlob), func(value []byte) (Blob, error) { return parseBlob(id, value) })
}

// validBlob is like blob, but reports false for a blob that is marked invalid.
func (t *Tx) validBlob(id codec.BlobID) (Blob, bool) {
	b, ok := t.blob(id)
	return b, ok && b.Invalid == nil
}

func (t *Tx) putBlob(b Blob) { t.kv.Put(tableBlobs, blobKey(b.ID, tagBlob), b.encode()) }

// Blobs returns up to limit blobs, invalid ones included, in ascending order of ID. It starts with
// the first ID above after or, if after is nil, with the lowest.
func (t *Tx) Blobs(after *codec.BlobID, limit int) ([]Blob, error) {
	var blobs []Blob
	var from []byte
	if after != nil {
		from = blobKey(*after, tagEnd)
	}
	for more := true; more && len(blobs) < limit; {
		more = false
		for key, value := range t.kv.ScanFrom(tableBlobs, nil, from) {
			p := parser{rest: key}
			b, err := parseBlob(p.id(), value)
			t.kv.Fail(err)
			blobs, from, more = append(blobs, b), blobKey(b.ID, tagEnd), true
			break
		}
	}
	if err := t.kv.Err(); err != nil {
		return nil, err
	}
	return blobs, nil
}

// Invalidate marks a blob invalid for ever, whether or not it is known, and drops its
// registrations, slivers, metadata and task. A blob that is invalid already keeps its first event.
func (t *Tx) Invalidate(id codec.BlobID, event EventID) error {
	b, known := t.blob(id)
	if b.Invalid != nil {
		return t.kv.Err()
	}
	if known {
		for _, r := range t.registrations(id) {
			t.removeRegistration(id, r)
		}
		t.deleteBlob(id)
	}
	b.ID, b.Invalid = id, &event
	t.putBlob(b)
	return t.kv.Err()
}

// SetDisproved sets Disproved on a blob. It does nothing for an unknown one.
func (t *Tx) SetDisproved(id codec.BlobID) error {
	if b, ok := t.blob(id); ok && !b.Disproved {
		b.Disproved = true
		t.putBlob(b)
	}
	return t.kv.Err()
}

// deleteBlob removes a valid blob that has no registration left, with its data and its task.
func (t *Tx) deleteBlob(id codec.BlobID) {
	t.kv.Fail(t.DropData(id))
	t.kv.Fail(t.DeleteTask(id))
	t.kv.Delete(tableBlobs, blobKey(id, tagBlob))
	t.count(totals{blobs: -1})
}
