package client

import (
	"context"

	"github.com/walrusd/walrusd/chain"
)

// certification returns the event that certified an object of the account. It is zero if that cannot be found, which
// is no reason to fail a store.
func (c *Client) certification(ctx context.Context, state *chain.State, object chain.Blob) chain.EventID {
	ctx, cancel := context.WithTimeout(ctx, 2*lookupTimeout)
	defer cancel()
	// On Sui the members know the very event, but tell it only for a permanent blob.
	if onSui := state.Rules == 0; onSui && !object.Deletable {
		ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
		if status, err := c.status(ctx, state.Current, object.BlobID); err == nil && status.PermanentCertified {
			return status.Event
		}
	}
	reader, ok := c.reader.(chain.CertificationReader)
	if !ok {
		return chain.EventID{}
	}
	event, err := reader.Certification(ctx, object.ID)
	if err != nil {
		log.Debugf("cannot find the transaction that certified object %s: %v", object.ID, err)
	}
	return event
}
