package protocols

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// Wanted names slivers by their shards, for each codec.Axis.
type Wanted [2]codec.ShardSet

// Empty reports whether no sliver is named.
func (w Wanted) Empty() bool { return w[codec.Primary].Empty() && w[codec.Secondary].Empty() }

// Bytes returns the size of the named slivers.
func (w Wanted) Bytes(layout codec.Layout) int64 {
	var total int64
	for axis, shards := range w {
		total += int64(shards.Len()) * int64(layout.SliverSize(codec.Axis(axis)))
	}
	return total
}

// Query asks for one blob's slivers of an axis, or for symbols taken from them.
type Query struct {
	ID     codec.BlobID
	Axis   codec.Axis
	Shards codec.ShardSet
	// Targets, in a query for symbols, are the shards whose slivers of the other
	// axis are to be recovered. It is empty in a query for slivers.
	Targets  codec.ShardSet
	Openings bool
}

// UnitSize returns how many bytes answer the query for one of its shards.
func (q Query) UnitSize(layout codec.Layout) int {
	if q.Targets.Empty() {
		return layout.SliverSize(q.Axis)
	}
	size := layout.SymbolSize()
	if q.Openings {
		size += codec.OpeningSize(layout.Shards())
	}
	return q.Targets.Len() * size
}

// MetadataPart is what one node keeps of a blob's metadata.
type MetadataPart struct {
	// Part is the whole metadata or shares of it, to be added to a codec.MetadataBuilder.
	Part []byte
	// CertifiedEpoch is an unproven hint at which committee to read from during an epoch change.
	CertifiedEpoch chain.Epoch
}

// BlobStatus sums up the live registrations of a blob ID. The zero value means
// that there are none. Statuses compare with ==.
type BlobStatus struct {
	// Invalid says that the chain has marked the blob as badly encoded.
	Invalid bool
	// PermanentEnd is the end epoch of the permanent registration that lasts
	// longest, certified ones first, or zero.
	PermanentEnd       chain.Epoch
	PermanentCertified bool
	// Event is the event that marked the blob invalid, or else the latest of that registration.
	Event chain.EventID

	Deletable, DeletableCertified int
	// CertifiedEpoch is the first certification's epoch, and End the latest end
	// epoch of a certified registration. Both are zero for a blob that has none.
	CertifiedEpoch, End chain.Epoch
	Size                int64
}

// Attestation is one member's signed statement that a blob is wrongly encoded.
type Attestation struct {
	chain.Attestation
	// Member is the signer's index in the committee of the attestation's epoch.
	Member    int
	Signature chain.Signature
}
