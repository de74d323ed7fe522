package custody

import (
	"math"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// KeptEnd is the End of a registration that the ledger renews at every epoch change.
const KeptEnd store.Epoch = math.MaxUint32

// Blob is what the node knows of one blob ID in one epoch.
type Blob struct {
	store.Blob
	// Live has the registrations that have not expired.
	Live []store.Ref
	Held store.Holding

	// expired has the other registrations, which stay until they are swept.
	expired []store.Ref
	// asideUntil, unless zero, is the epoch until which the blob's bytes stay even
	// without a registration. It is store.UnknownEnd for bytes that the store found
	// on its disk without an index entry.
	asideUntil store.Epoch
}

// ReadBlob returns what the index has of a blob ID, which may be nothing.
func ReadBlob(index Index, id codec.BlobID, epoch chain.Epoch) (Blob, error) {
	record, known, err := index.Blob(id)
	if record.ID = id; err != nil || !known {
		return Blob{Blob: record}, err
	}
	return complete(index, record, epoch)
}

func complete(index Index, record store.Blob, epoch chain.Epoch) (Blob, error) {
	b := Blob{Blob: record}
	refs, err := index.Refs(b.ID)
	if err != nil {
		return b, err
	}
	for _, ref := range refs {
		switch {
		case ref.Object == asideObject:
			b.asideUntil = ref.End
		case chain.Epoch(ref.End) > epoch:
			b.Live = append(b.Live, ref)
		default:
			b.expired = append(b.expired, ref)
		}
	}
	b.Held, err = index.Holding(b.ID)
	return b, err
}

func (b Blob) registrations() []store.Ref {
	return append(b.Live[:len(b.Live):len(b.Live)], b.expired...)
}

func (b Blob) registration(object chain.ObjectID) (store.Ref, bool) {
	for _, ref := range b.registrations() {
		if chain.ObjectID(ref.Object) == object {
			return ref, true
		}
	}
	return store.Ref{}, false
}

// repeats returns the value of store.Ref.Repeats for a registration that has just changed.
func (b Blob) repeats(ref store.Ref) bool {
	permanent := func(r store.Ref) bool { return !r.Deletable && r.Pool == store.ObjectID{} }
	return permanent(ref) && slices.ContainsFunc(b.Live, func(other store.Ref) bool {
		return other.Object != ref.Object && permanent(other) && !other.Repeats && other.End == ref.End && (other.CertifiedEpoch == 0) == (ref.CertifiedEpoch == 0)
	})
}

// CertifiedEpoch returns the epoch of the first live certification, or zero.
func (b Blob) CertifiedEpoch() (first chain.Epoch) {
	for _, ref := range b.Live {
		if epoch := chain.Epoch(ref.CertifiedEpoch); epoch != 0 && (first == 0 || epoch < first) {
			first = epoch
		}
	}
	return first
}

// longest returns the live certified registration that lasts longest. Its End
// is zero if there is none.
func (b Blob) longest() (longest store.Ref) {
	for _, ref := range b.Live {
		if ref.CertifiedEpoch != 0 && ref.End > longest.End {
			longest = ref
		}
	}
	return longest
}

// Lacks returns the slivers of owned that are not held, or cannot be read.
func (b Blob) Lacks(owned codec.ShardSet) protocols.Wanted {
	return protocols.Wanted{owned.Minus(b.Held.Slivers[codec.Primary]), owned.Minus(b.Held.Slivers[codec.Secondary])}
}

// Complete reports whether the node has all that owned calls for.
func (b Blob) Complete(owned codec.ShardSet) bool {
	return owned.Empty() || b.Held.Metadata && b.Lacks(owned).Empty()
}

// OnDisk returns the shards whose sliver of an axis is on the disk, whether or
// not its last read worked.
func (b Blob) OnDisk(axis codec.Axis) codec.ShardSet {
	return b.Held.Slivers[axis].Union(b.Held.Unreadable[axis])
}

// Shards returns the shards of which either sliver is on the disk.
func (b Blob) Shards() codec.ShardSet {
	return b.OnDisk(codec.Primary).Union(b.OnDisk(codec.Secondary))
}

// MetadataShards returns the shards whose metadata shares the node keeps: those
// that it owns, and those that it still holds for others.
func (b Blob) MetadataShards(owned codec.ShardSet) codec.ShardSet { return owned.Union(b.Shards()) }

func (b Blob) hasBytes() bool { return b.Held != store.Holding{} }

// unlisted reports whether the blob is set aside and has no live registration.
func (b Blob) unlisted() bool { return b.asideUntil != 0 && len(b.Live) == 0 }

// Owes reports whether a node with those shards has to fetch some of the blob.
func (c Config) Owes(b Blob, owned codec.ShardSet) bool {
	return b.CertifiedEpoch() != 0 && !b.Complete(owned) && !c.Blocked.Has(b.ID)
}

// unreviewed reports whether the store found the blob's bytes without an index
// entry, and no review has looked the blob up on the chain since.
func (b Blob) unreviewed() bool { return b.asideUntil == store.UnknownEnd }
