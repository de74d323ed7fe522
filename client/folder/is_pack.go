package folder

import (
	"context"

	"github.com/walrusd/walrusd/chain"
)

// IsPack reports whether a certified object is a pack, whether or not a version lists it. It fails if the blob may be
// one, and cannot be read.
func (c *Client) IsPack(ctx context.Context, object chain.Blob) (bool, error) {
	if object.CertifiedEpoch == 0 {
		return false, nil
	}
	return c.isPack(ctx, object)
}
