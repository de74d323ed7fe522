package chain

import (
	"context"

	"github.com/walrusd/walrusd/codec"
)

// BlobFinder is a Reader that finds objects by their blob ID, whoever owns them. Sui has no index for that.
type BlobFinder interface {
	// FindBlobs returns objects for a blob, with the expired ones that the chain still records. The search is
	// bounded and may miss some, so the result is for descriptions and not for decisions.
	FindBlobs(ctx context.Context, id codec.BlobID) ([]Blob, error)
}

// CertificationReader is a Reader that tells which transaction certified a blob object.
type CertificationReader interface {
	// Certification returns the first event of that transaction. Sui records only the transaction that changed the
	// object last, so there it may be a later one, such as an extension.
	Certification(ctx context.Context, object ObjectID) (EventID, error)
}
