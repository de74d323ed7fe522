package sui

import (
	"context"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

var _ chain.CertificationReader = (*Chain)(nil)

// Certification implements chain.CertificationReader.
func (c *Chain) Certification(ctx context.Context, object chain.ObjectID) (event chain.EventID, err error) {
	blob, err := blobKind.read(ctx, c, rpc.Reads, object)
	if err != nil {
		return event, err
	} else if blob.value.CertifiedEpoch == 0 {
		return event, chain.ErrNotCertified
	}
	err = event.Transaction.UnmarshalText([]byte(blob.Previous))
	return event, err
}
