package chain

import (
	"context"

	"github.com/walrusd/walrusd/codec"
)

// Pager is an Account that lists its objects about a thousand at a time. The first page is that after nil. next
// is what to pass for the one that follows, and is empty at the last. An object that comes or goes meanwhile may be missed.
type Pager interface {
	// BlobPage returns a page of Account.Blobs.
	BlobPage(ctx context.Context, after []byte) (blobs []Blob, next []byte, err error)
	// ReservationPage returns a page of Account.Reservations.
	ReservationPage(ctx context.Context, after []byte) (reservations []Storage, next []byte, err error)
}

// Recaller is an Account whose BlobsWithID reads all its objects, and that has a cheaper way.
type Recaller interface {
	// RecallBlobs is BlobsWithID, but unless complete is set it may miss objects that have lately come to
	// the account from elsewhere.
	RecallBlobs(ctx context.Context, id codec.BlobID) (blobs []Blob, complete bool, err error)
}
