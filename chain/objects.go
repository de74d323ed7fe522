package chain

import "github.com/walrusd/walrusd/codec"

// Epoch counts committees. An end epoch is exclusive.
type Epoch uint32

// Storage is a reservation of encoded bytes for the epochs [Start, End).
type Storage struct {
	ID         ObjectID
	Start, End Epoch
	Size       uint64
}

// Blob is a blob object: one account's title to a blob, with its lifetime. A blob ID can have many.
type Blob struct {
	ID              ObjectID
	BlobID          codec.BlobID
	Size            int64
	RegisteredEpoch Epoch
	// CertifiedEpoch is zero until the object is certified.
	CertifiedEpoch Epoch
	Storage        Storage
	Deletable      bool
	// Kept says that every epoch change renews the object; see Keeper. Its end is
	// then always State.MaxEpochsAhead after the current epoch.
	Kept bool
}
