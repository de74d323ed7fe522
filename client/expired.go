package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// Expired returns an ErrNotFound that says when the objects' blob expired, or nil unless one of them was certified
// and all such have expired.
func (o Objects) Expired(state *chain.State) error {
	if len(o) == 0 {
		return nil
	}
	last := o.Longest()
	if last.CertifiedEpoch == 0 || last.Kept || last.Storage.End > state.Epoch {
		return nil
	}
	// The chain has the time of the last epoch change only, and epochs can differ in length.
	when := fmt.Sprintf(", and this is epoch %d", state.Epoch)
	if last.Storage.End == state.Epoch && !state.Changing {
		when = ", at " + state.EpochStart.UTC().Format("2006-01-02 15:04 MST")
	}
	return fmt.Errorf("%w: %s expired when epoch %d began%s; if there is a copy, storing it gives the same ID", ErrNotFound, last.BlobID, last.Storage.End, when)
}

// lookupTimeout bounds a question to the chain that only adds detail to an outcome.
const lookupTimeout = 3 * time.Second

// explainMissing returns the error of an Open, or one that says when the blob expired if the chain still knows.
func (c *Client) explainMissing(ctx context.Context, state *chain.State, id codec.BlobID, err error) error {
	finder, ok := c.reader.(chain.BlobFinder)
	if !ok || !errors.Is(err, ErrNotFound) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	objects, _ := finder.FindBlobs(ctx, id) // err stands if this fails
	if expired := Objects(objects).Expired(state); expired != nil {
		return expired
	}
	return err
}
