package local

import (
	"context"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/codec"
)

var (
	_, _ chain.BlobFinder          = (*Ledger)(nil), (*Remote)(nil)
	_, _ chain.CertificationReader = (*Ledger)(nil), (*Remote)(nil)
)

// FindBlobs implements chain.BlobFinder.
func (l *Ledger) FindBlobs(ctx context.Context, id codec.BlobID) ([]chain.Blob, error) {
	return findBlobs(ctx, l, id)
}

// FindBlobs implements chain.BlobFinder. Nodes of the first release refuse the question.
func (r *Remote) FindBlobs(ctx context.Context, id codec.BlobID) ([]chain.Blob, error) {
	return findBlobs(ctx, r, id)
}

func findBlobs(ctx context.Context, ledger backend, id codec.BlobID) ([]chain.Blob, error) {
	page, err := ledger.list(ctx, &pb.List{BlobId: id[:]})
	if err != nil {
		return nil, err
	}
	blobs := make([]chain.Blob, min(len(page.Objects), pageObjects))
	for i := range blobs {
		if blobs[i], err = rules.ParseBlob(page.Objects[i]); err != nil {
			return nil, err
		}
	}
	return blobs, nil
}

// Certification implements chain.CertificationReader.
func (l *Ledger) Certification(_ context.Context, object chain.ObjectID) (chain.EventID, error) {
	resp, err := l.object(object[:])
	if err != nil {
		return chain.EventID{}, err
	}
	return certification(resp, object)
}

// Certification implements chain.CertificationReader.
func (r *Remote) Certification(ctx context.Context, object chain.ObjectID) (chain.EventID, error) {
	resp, err := r.read(ctx, &pb.Request{Call: &pb.Request_GetObject{GetObject: object[:]}}, acceptAny)
	if err != nil {
		return chain.EventID{}, err
	}
	return certification(resp, object)
}

func certification(resp *pb.Response, object chain.ObjectID) (event chain.EventID, err error) {
	if blob, err := onlyBlob(resp, object); err != nil {
		return event, err
	} else if blob.CertifiedEpoch == 0 {
		return event, chain.ErrNotCertified
	}
	copy(event.Transaction[:], resp.Objects[0].Blob.CertifiedBy)
	return event, nil
}
