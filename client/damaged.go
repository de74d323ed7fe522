package client

import (
	"context"
	"errors"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/protocols"
)

// Damaged asks the members to confirm a certified blob object, and reports whether so many say that they lack it
// that no quorum can hold it. During an epoch change, when new owners lack much, it reports whether the others are too
// few for a read. A member that does not answer counts as holding it.
func (c *Client) Damaged(ctx context.Context, object chain.Blob) (bool, error) {
	state, err := c.state(ctx)
	if err != nil {
		return false, err
	}
	confirmation, needed := chain.Confirmation{Epoch: state.Epoch, BlobID: object.BlobID}, chain.Quorum(state.Shards)
	if object.Deletable {
		confirmation.Object = object.ID
	}
	if state.Changing {
		needed = codec.SliversNeeded(state.Shards, codec.Primary)
	}
	asking, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	held, lacking := 0, 0
	for answer := range gather.Poll(asking, state.Current, func(ctx context.Context, _ int, m chain.Member) (chain.Signature, error) {
		return c.network.Member(m).Confirm(ctx, confirmation)
	}) {
		if shards := state.Current.Members[answer.Member].Shards.Len(); answer.Err == nil {
			held += shards
		} else if errors.Is(answer.Err, protocols.NotHeld) {
			lacking += shards
		}
		if held >= needed || state.Shards-lacking < needed {
			break
		}
	}
	return state.Shards-lacking < needed, context.Cause(ctx)
}
