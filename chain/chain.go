// Package chain is the control plane as nodes and clients see it: committees, blob objects, events, signed
// messages and certificates.
//
// Start reading at the interfaces Reader, Follower, Account and Operator, which packages chain/local and
// chain/sui implement. Committee.Verify checks a certificate.
package chain

import (
	"context"

	"github.com/walrusd/walrusd/codec"
)

// Reader reads the chain's present state. It needs no key.
type Reader interface {
	// State returns the newest state known. It is shared: do not change it.
	State(ctx context.Context) (*State, error)
	// Blob returns a blob object, or ErrNoObject.
	Blob(ctx context.Context, id ObjectID) (Blob, error)
}

// Follower gives a storage node the events that it must act on.
type Follower interface {
	Reader
	// Events waits until the chain has moved past after, and returns a bounded batch of the events that
	// follow. The zero Cursor stands before the first event. The error is ErrPruned if some of those events
	// are no longer stored, or if the cursor is from another history; if the latter is known, it is also ErrForked.
	Events(ctx context.Context, after Cursor) (Batch, error)
	// Head asks the ledger's voters, or Sui's full nodes, for the cursor at the chain's end. Events reaches that
	// cursor without waiting for new transactions, and by then has delivered everything that was final before
	// Head was called. If those sources are away, Head fails promptly with ErrUnavailable.
	Head(ctx context.Context) (Cursor, error)
}

// Snapshotter is a Follower that can list the chain's blobs for a node whose next events have been pruned.
type Snapshotter interface {
	// Snapshot describes one consistent moment, by passing to visit, in bounded
	// pages, events that would bring an empty node to it: EpochChangeStart for
	// the current epoch, BlobRegistered (and BlobCertified) for each live blob
	// object, and BlobInvalid for each invalid blob. Events resumes from the
	// cursor returned.
	Snapshot(ctx context.Context, visit func([]Event) error) (Cursor, error)
}

// Account owns storage and blob objects, and signs transactions. When a call returns no error, its
// transaction is final. An Account is safe for concurrent use.
type Account interface {
	Address() Address
	// Blobs lists the account's blob objects.
	Blobs(ctx context.Context) ([]Blob, error)
	// BlobsWithID lists the account's objects for one blob ID.
	BlobsWithID(ctx context.Context, id codec.BlobID) ([]Blob, error)
	// Reservations lists the account's storage that no blob uses.
	Reservations(ctx context.Context) ([]Storage, error)

	// Reserve buys size encoded bytes, from the current epoch for epochs epochs.
	Reserve(ctx context.Context, size uint64, epochs uint32) (Storage, Receipt, error)
	// Register makes a blob object; nodes accept the blob's slivers from then on.
	Register(ctx context.Context, r Registration) (Blob, Receipt, error)
	// Certify proves that a quorum of the current committee holds the blob.
	Certify(ctx context.Context, object ObjectID, c Certificate) (Blob, Receipt, error)
	// Extend moves a certified blob's end epoch later by epochs.
	Extend(ctx context.Context, object ObjectID, epochs uint32) (Blob, Receipt, error)
	// Delete destroys a deletable blob object and returns its storage for reuse.
	Delete(ctx context.Context, object ObjectID) (Storage, Receipt, error)
	// Transfer hands a blob object to another address.
	Transfer(ctx context.Context, object ObjectID, to Address) (Receipt, error)
}

// Operator makes the transactions of a storage node.
type Operator interface {
	// SyncDone signals that the node holds its shards of that epoch. Repeating the signal is not an error.
	SyncDone(ctx context.Context, epoch Epoch) error
	// Invalidate marks a blob ID invalid, on attestations of one-honest weight.
	Invalidate(ctx context.Context, c Certificate) error
}

// Registration holds the arguments of Account.Register.
type Registration struct {
	BlobID codec.BlobID
	// Root is the Merkle root of the metadata; with Size it must give BlobID.
	Root      [32]byte
	Size      int64
	Deletable bool
	// Storage names a reservation to use. If it is zero, storage for Epochs
	// epochs is bought in the same transaction.
	Storage ObjectID
	Epochs  uint32
}

// Receipt describes a final transaction.
type Receipt struct {
	Digest Digest
	// Cost is what was paid for storage and writing, in FROST.
	Cost uint64
}
