package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// Keep has the network renew one of the account's blobs at every epoch change,
// until StopKeeping or its deletion, and returns the object that is kept. The
// error is chain.ErrCannotKeep on Sui, and on a private network that has not
// been upgraded.
func (c *Client) Keep(ctx context.Context, id codec.BlobID) (chain.Blob, error) {
	keeper, objects, err := c.keepable(ctx, id)
	if err != nil {
		return chain.Blob{}, err
	}
	object := slices.MaxFunc(objects, byWorth)
	if !object.Kept {
		object, _, err = keeper.SetKept(ctx, object.ID, true)
	}
	return object, err
}

// StopKeeping ends the renewals of all the account's objects for a blob, and
// returns the one that lasts longest. An object that was kept has
// State.MaxEpochsAhead epochs left.
func (c *Client) StopKeeping(ctx context.Context, id codec.BlobID) (chain.Blob, error) {
	keeper, objects, err := c.keepable(ctx, id)
	if err != nil {
		return chain.Blob{}, err
	}
	for i, object := range objects {
		if !object.Kept {
			continue
		}
		if objects[i], _, err = keeper.SetKept(ctx, object.ID, false); err != nil {
			return chain.Blob{}, err
		}
	}
	return slices.MaxFunc(objects, byWorth), nil
}

// keepable returns the account's unexpired objects for a blob: at least one.
func (c *Client) keepable(ctx context.Context, id codec.BlobID) (chain.Keeper, []chain.Blob, error) {
	if c.account == nil {
		return nil, nil, ErrNoWallet
	}
	state, err := c.state(ctx)
	if err != nil {
		return nil, nil, err
	}
	keeper, err := c.keeperOn(state)
	if err != nil {
		return nil, nil, err
	}
	objects, err := c.account.BlobsWithID(ctx, id)
	objects = slices.DeleteFunc(objects, func(b chain.Blob) bool { return b.Storage.End <= state.Epoch })
	if err == nil && len(objects) == 0 {
		err = fmt.Errorf("%w: account %s has no unexpired blob %s; `walrus list-blobs` shows those that it has, and storing the file makes one", chain.ErrNoObject, c.account.Address(), id)
	}
	return keeper, objects, err
}

func (c *Client) keeperOn(state *chain.State) (chain.Keeper, error) {
	if err := state.CanKeep(); err != nil {
		return nil, err
	}
	keeper, ok := c.account.(chain.Keeper)
	if !ok {
		return nil, fmt.Errorf("%w through an account that is no chain.Keeper", chain.ErrCannotKeep)
	}
	return keeper, nil
}

// byWorth puts last the object that makes a blob last longest.
func byWorth(a, b chain.Blob) int {
	rank := func(b chain.Blob) chain.Epoch {
		if b.Kept {
			return 2
		}
		return min(b.CertifiedEpoch, 1)
	}
	return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Storage.End, b.Storage.End))
}
