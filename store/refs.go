package store

import (
	"math"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// Epoch numbers a committee's term.
type Epoch uint32

// UnknownEnd is the End of a ref whose lifetime is not known.
const UnknownEnd Epoch = math.MaxUint32

// ObjectID identifies a registration or a storage pool on the control plane.
type ObjectID [32]byte

// Ref is one registration of a blob. A blob stays as long as any of them does.
//
// The ref with the zero Object is no registration: it only keeps the blob's
// bytes set aside until its End. The store treats it like any other. It adds one
// itself, with UnknownEnd, for bytes in the payload files that the index did not
// know; the node replaces or removes it once it has caught up with the chain.
type Ref struct {
	Object ObjectID
	// End is the first epoch in which the ref is expired.
	End       Epoch
	Deletable bool
	// CertifiedEpoch is 0 until the registration is certified.
	CertifiedEpoch Epoch
	Event          EventID
	// Pool is zero, or the storage pool whose end the ref shares.
	Pool ObjectID
	// Generation is the node's own mark, by which it finds the refs that a
	// snapshot of the chain did not renew.
	Generation uint32
}

func (r Ref) pooled() bool { return r.Pool != ObjectID{} }

// Refs returns a blob's refs in ascending order of object.
func (t *Tx) Refs(id codec.BlobID) ([]Ref, error) {
	refs := t.refs(id)
	return refs, t.kv.Err()
}

func (t *Tx) refs(id codec.BlobID) []Ref {
	var refs []Ref
	for key, value := range t.kv.Scan(tableBlobs, blobKey(id, tagRef)) {
		p := parser{rest: key[idSize+1:]}
		refs = append(refs, t.decodeRef(p.id(), value))
	}
	return refs
}

// Ref returns the ref that an object holds on a blob, and whether there is one.
func (t *Tx) Ref(id codec.BlobID, object ObjectID) (Ref, bool, error) {
	r, ok := t.ref(id, object)
	return r, ok, t.kv.Err()
}

func (t *Tx) ref(id codec.BlobID, object ObjectID) (Ref, bool) {
	value := t.kv.Get(tableBlobs, refKey(id, object))
	if value == nil {
		return Ref{}, false
	}
	return t.decodeRef(object, value), true
}

func (t *Tx) decodeRef(object ObjectID, value []byte) Ref {
	r, err := parseRef(object, value)
	t.kv.Fail(err)
	if r.pooled() {
		r.End, _ = t.poolEnd(r.Pool)
	}
	return r
}

// PutRef adds a ref, or replaces that of the same object. It creates the blob,
// with that size, if it is new, and does nothing for an invalid blob. The End
// of a pooled ref counts only if the pool has no end yet.
func (t *Tx) PutRef(id codec.BlobID, size int64, r Ref) error {
	b, known := t.blob(id)
	if b.Invalid != nil {
		return t.kv.Err()
	}
	if !known {
		t.putBlob(Blob{ID: id, Size: size})
		t.count(totals{blobs: 1})
	}
	if old, ok := t.ref(id, r.Object); ok {
		t.kv.Delete(old.expiryKey(id))
	}
	if r.pooled() {
		if _, ok := t.poolEnd(r.Pool); !ok {
			t.setPoolEnd(r.Pool, r.End)
		}
	}
	t.kv.Put(tableBlobs, refKey(id, r.Object), r.encode())
	table, key := r.expiryKey(id)
	t.kv.Put(table, key, nil)
	return t.kv.Err()
}

// DeleteRef removes a ref, if it exists. The last one takes the blob's slivers,
// metadata, task and record with it.
func (t *Tx) DeleteRef(id codec.BlobID, object ObjectID) error {
	t.deleteRef(id, object)
	return t.kv.Err()
}

func (t *Tx) deleteRef(id codec.BlobID, object ObjectID) bool {
	r, ok := t.ref(id, object)
	if !ok {
		return false
	}
	t.unlinkRef(id, r)
	for range t.kv.Scan(tableBlobs, blobKey(id, tagRef)) {
		return true
	}
	t.forget(id)
	return true
}

func (t *Tx) unlinkRef(id codec.BlobID, r Ref) {
	t.kv.Delete(tableBlobs, refKey(id, r.Object))
	t.kv.Delete(r.expiryKey(id))
}

// SetPoolEnd sets the end of a storage pool, and so of all its refs.
func (t *Tx) SetPoolEnd(pool ObjectID, end Epoch) error {
	t.setPoolEnd(pool, end)
	return t.kv.Err()
}

func (t *Tx) setPoolEnd(pool ObjectID, end Epoch) {
	if old, ok := t.poolEnd(pool); ok {
		t.kv.Delete(tablePoolExpiry, poolExpiryKey(pool, old))
	}
	t.kv.Put(tablePools, pool[:], record{}.number(int64(end)))
	t.kv.Put(tablePoolExpiry, poolExpiryKey(pool, end), nil)
}

// Pools calls fn for each storage pool with an ID above after, in ascending
// order, until fn returns false.
func (t *Tx) Pools(after ObjectID, fn func(pool ObjectID, end Epoch) bool) error {
	for key := range t.kv.ScanFrom(tablePools, nil, append(after[:], 0)) {
		p := parser{rest: key}
		pool := ObjectID(p.id())
		if end, _ := t.poolEnd(pool); !fn(pool, end) {
			break
		}
	}
	return t.kv.Err()
}

// poolEnd returns the end of a storage pool, and whether the pool is known.
// Expire forgets a pool that has ended.
func (t *Tx) poolEnd(pool ObjectID) (Epoch, bool) {
	p := parser{rest: t.kv.Get(tablePools, pool[:])}
	if p.rest == nil {
		return 0, false
	}
	end := p.epoch()
	t.kv.Fail(p.end("pool"))
	return end, true
}

// Expire deletes up to limit refs whose End is epoch or earlier, and returns how
// many. Fewer than limit means that none is left.
func (t *Tx) Expire(epoch Epoch, limit int) (int, error) {
	n := 0
	expire := func(p parser) {
		if !t.deleteRef(p.id(), p.id()) {
			t.kv.Fail(boltfile.Damagedf("an expiry entry has no ref"))
		}
		n++
	}
	for key := range t.kv.Scan(tableExpiry, nil) {
		p := parser{rest: key}
		if n >= limit || Epoch(p.fixed32()) > epoch {
			break
		}
		expire(p)
	}
	for key := range t.kv.Scan(tablePoolExpiry, nil) {
		p := parser{rest: key}
		if Epoch(p.fixed32()) > epoch {
			break
		}
		pool := p.id()
		for member := range t.kv.Scan(tablePoolRefs, pool[:]) {
			if n >= limit {
				return n, t.kv.Err()
			}
			expire(parser{rest: member[idSize:]})
		}
		t.kv.Delete(tablePools, pool[:])
		t.kv.Delete(tablePoolExpiry, key)
	}
	return n, t.kv.Err()
}
