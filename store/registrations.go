package store

import (
	"math"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// Epoch numbers a committee's term.
type Epoch uint32

// UnknownEnd is the End of a Ref whose lifetime is not known.
const UnknownEnd Epoch = math.MaxUint32

// ObjectID identifies a registration or a storage pool on the control plane.
type ObjectID [32]byte

// Ref is one registration of a blob. The store keeps a blob as long as it has a Ref.
//
// The Ref with the zero Object is no registration: it only keeps the blob's bytes set aside until
// its End. The store treats it like any other. It adds one itself, with UnknownEnd, for bytes in
// the payload files that the index did not know; the node replaces or removes it once it has caught
// up with the chain.
type Ref struct {
	Object ObjectID
	// End is the first epoch in which the registration is expired.
	End       Epoch
	Deletable bool
	// CertifiedEpoch is 0 until the registration is certified.
	CertifiedEpoch Epoch
	Event          EventID
	// Pool is zero, or the storage pool whose end the registration shares.
	Pool ObjectID
	// Generation numbers the last snapshot of the chain that listed the registration, so that the
	// node can find those that a newer snapshot left out. The store only keeps it.
	Generation uint32
	// Repeats says that another permanent registration had the same End, and was certified or not like this
	// one, before Event. The store only keeps it.
	Repeats bool
}

func (r Ref) pooled() bool { return r.Pool != ObjectID{} }

// Refs returns a blob's registrations in ascending order of object.
func (t *Tx) Refs(id codec.BlobID) ([]Ref, error) {
	registrations := t.registrations(id)
	return registrations, t.kv.Err()
}

func (t *Tx) registrations(id codec.BlobID) []Ref {
	var registrations []Ref
	for key, value := range t.kv.Scan(tableBlobs, blobKey(id, tagRegistration)) {
		p := parser{rest: key[idSize+1:]}
		registrations = append(registrations, t.decodeRegistration(p.id(), value))
	}
	return registrations
}

// Ref returns a blob's registration for that object, and whether there is one.
func (t *Tx) Ref(id codec.BlobID, object ObjectID) (Ref, bool, error) {
	r, ok := t.registration(id, object)
	return r, ok, t.kv.Err()
}

func (t *Tx) registration(id codec.BlobID, object ObjectID) (Ref, bool) {
	value := t.kv.Get(tableBlobs, registrationKey(id, object))
	if value == nil {
		return Ref{}, false
	}
	return t.decodeRegistration(object, value), true
}

func (t *Tx) decodeRegistration(object ObjectID, value []byte) Ref {
	r, err := parseRegistration(object, value)
	t.kv.Fail(err)
	if r.pooled() {
		r.End, _ = t.poolEnd(r.Pool)
	}
	return r
}

// PutRef adds a registration, or replaces that of the same object. It creates the blob, with that
// size, if it is new, and does nothing for an invalid blob. For a registration in a pool, r.End is
// used only if the pool has no end yet, and then becomes the pool's.
func (t *Tx) PutRef(id codec.BlobID, size int64, r Ref) error {
	b, known := t.blob(id)
	if b.Invalid != nil {
		return t.kv.Err()
	}
	if !known {
		t.putBlob(Blob{ID: id, Size: size})
		t.count(totals{blobs: 1})
	}
	if old, ok := t.registration(id, r.Object); ok {
		t.kv.Delete(old.expiryKey(id))
	}
	if r.pooled() {
		if _, ok := t.poolEnd(r.Pool); !ok {
			t.kv.Fail(t.SetPoolEnd(r.Pool, r.End))
		}
	}
	t.kv.Put(tableBlobs, registrationKey(id, r.Object), r.encode())
	table, key := r.expiryKey(id)
	t.kv.Put(table, key, nil)
	return t.kv.Err()
}

// DeleteRef removes a registration, if it exists. Removing a blob's last one also drops the blob's
// slivers, metadata, task and record.
func (t *Tx) DeleteRef(id codec.BlobID, object ObjectID) error {
	t.deleteRegistration(id, object)
	return t.kv.Err()
}

func (t *Tx) deleteRegistration(id codec.BlobID, object ObjectID) bool {
	r, ok := t.registration(id, object)
	if !ok {
		return false
	}
	t.removeRegistration(id, r)
	for range t.kv.Scan(tableBlobs, blobKey(id, tagRegistration)) {
		return true
	}
	t.deleteBlob(id)
	return true
}

func (t *Tx) removeRegistration(id codec.BlobID, r Ref) {
	t.kv.Delete(tableBlobs, registrationKey(id, r.Object))
	t.kv.Delete(r.expiryKey(id))
}

// SetPoolEnd sets the end of a storage pool, and so of all its registrations.
func (t *Tx) SetPoolEnd(pool ObjectID, end Epoch) error {
	if old, ok := t.poolEnd(pool); ok {
		t.kv.Delete(tablePoolExpiry, poolExpiryKey(pool, old))
	}
	t.kv.Put(tablePools, pool[:], record{}.number(int64(end)))
	t.kv.Put(tablePoolExpiry, poolExpiryKey(pool, end), nil)
	return t.kv.Err()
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

// Expire deletes, as DeleteRef does, up to limit registrations whose End is epoch or earlier, and
// returns how many. Fewer than limit means that none is left.
func (t *Tx) Expire(epoch Epoch, limit int) (int, error) {
	n := 0
	expire := func(p parser) {
		if !t.deleteRegistration(p.id(), p.id()) {
			t.kv.Fail(boltfile.Damagedf("an expiry entry has no registration"))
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
		for listed := range t.kv.Scan(tablePoolRegistrations, pool[:]) {
			if n >= limit {
				return n, t.kv.Err()
			}
			expire(parser{rest: listed[idSize:]})
		}
		t.kv.Delete(tablePools, pool[:])
		t.kv.Delete(tablePoolExpiry, key)
	}
	return n, t.kv.Err()
}
