package chain

import (
	"cmp"

	"github.com/walrusd/walrusd/codec"
)

// Cursor is a place in the chain's order of events.
type Cursor struct {
	// Checkpoint is a Sui checkpoint, or an entry of the embedded ledger.
	Checkpoint  uint64
	Transaction uint64
	Event       uint32
}

// Compare returns -1, 0 or 1 as c stands before, at or after d.
func (c Cursor) Compare(d Cursor) int {
	return cmp.Or(cmp.Compare(c.Checkpoint, d.Checkpoint), cmp.Compare(c.Transaction, d.Transaction), cmp.Compare(c.Event, d.Event))
}

// EventID points at an event on chain.
type EventID struct {
	Transaction Digest
	// Sequence counts the transaction's Walrus events, from 0.
	Sequence uint64
}

// Batch is consecutive events. It is empty if the chain has moved on without an event for storage nodes.
type Batch struct {
	Events []Event
	// Cursor is where the next call to Events resumes.
	Cursor Cursor
}

// Event is something that a storage node acts on.
type Event struct {
	ID EventID
	// Epoch is the epoch of the event; for an extension, that of the object's
	// first certification; for EpochParametersSelected, the next epoch.
	Epoch Epoch
	Body  EventBody
}

// EventBody is one of the event types of this package.
type EventBody interface{ isEvent() }

// BlobRegistered obliges nodes to accept the blob's slivers.
type BlobRegistered struct {
	BlobID    codec.BlobID
	Object    ObjectID
	Size      int64
	End       Epoch
	Deletable bool
}

// BlobCertified obliges nodes to hold, or recover, the blob until End.
type BlobCertified struct {
	BlobID    codec.BlobID
	Object    ObjectID
	End       Epoch
	Deletable bool
	Extension bool
	// Kept says that every epoch change renews the object, with no further event.
	// It then lasts until it is deleted, or until a BlobCertified without Kept
	// gives it an End again. Only the embedded ledger keeps blobs.
	Kept bool
}

// BlobDeleted ends one blob object. Other objects may still oblige nodes to hold the blob.
type BlobDeleted struct {
	BlobID codec.BlobID
	Object ObjectID
}

// BlobInvalid tells nodes to discard and refuse a badly encoded blob.
type BlobInvalid struct{ BlobID codec.BlobID }

// EpochParametersSelected says that the next committee can be read.
type EpochParametersSelected struct{}

// EpochChangeStart begins an epoch: writes go to its committee from here on.
type EpochChangeStart struct{}

// EpochChangeDone says that a quorum of the new committee holds its shards.
type EpochChangeDone struct{}

// ShardsReceived lists all shards of a member that signalled SyncDone.
type ShardsReceived struct{ Shards codec.ShardSet }

// StateChanged says that State has changed in a way that no other event reports, such as a member's address.
// A control plane need not send it for every such change.
type StateChanged struct{}

func (BlobRegistered) isEvent()          {}
func (BlobCertified) isEvent()           {}
func (BlobDeleted) isEvent()             {}
func (BlobInvalid) isEvent()             {}
func (EpochParametersSelected) isEvent() {}
func (EpochChangeStart) isEvent()        {}
func (EpochChangeDone) isEvent()         {}
func (ShardsReceived) isEvent()          {}
func (StateChanged) isEvent()            {}

// The events below are about storage pools, which only Sui has. The blobs in a pool share its end epoch, and
// their deletion is an ordinary BlobDeleted.

// PoolEnds sets the end epoch of a storage pool, new or extended.
type PoolEnds struct {
	Pool ObjectID
	End  Epoch
}

// PooledBlobRegistered is BlobRegistered for a blob in a storage pool.
type PooledBlobRegistered struct {
	BlobID    codec.BlobID
	Object    ObjectID
	Pool      ObjectID
	Size      int64
	Deletable bool
}

// PooledBlobCertified is BlobCertified for a blob in a storage pool.
type PooledBlobCertified struct {
	BlobID codec.BlobID
	Object ObjectID
}

func (PoolEnds) isEvent()             {}
func (PooledBlobRegistered) isEvent() {}
func (PooledBlobCertified) isEvent()  {}
