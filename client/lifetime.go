package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// EpochStart estimates when an epoch begins, which is when the blobs with that
// end epoch expire. The founder of a private network can bring that forward.
func EpochStart(state *chain.State, epoch chain.Epoch) time.Time {
	start := state.EpochStart
	if state.Changing {
		start = time.Now()
	}
	const thousandYears = 1000 * 365 * 24 * 3600
	seconds := (float64(epoch) - float64(state.Epoch)) * state.EpochDuration.Seconds()
	return time.Unix(start.Unix()+int64(min(seconds, thousandYears)), 0)
}

// EpochsUntil returns the least StoreOptions.Epochs with which a blob lasts until
// t. If the network does not store that far ahead, it returns its limit and false.
func EpochsUntil(state *chain.State, t time.Time) (epochs uint32, ok bool) {
	for epochs = 1; EpochStart(state, state.Epoch+chain.Epoch(epochs)).Before(t); epochs++ {
		if epochs >= state.MaxEpochsAhead {
			return epochs, false
		}
	}
	return epochs, true
}

// MaxExtension returns the most epochs that Extend can add to an object now.
func MaxExtension(state *chain.State, object chain.Blob) uint32 {
	return uint32(max(int64(state.Epoch)+int64(state.MaxEpochsAhead)-int64(object.Storage.End), 0))
}

// Extend adds epochs to the lifetime of one of the account's objects, and returns
// the object as it is then. It does nothing for zero epochs or a kept object, and
// refuses more than MaxExtension. To extend a blob, pass its Objects.Longest.
func (c *Client) Extend(ctx context.Context, object chain.Blob, epochs uint32) (chain.Blob, error) {
	if object.Kept || epochs == 0 {
		return object, nil
	}
	state, err := c.stateForAccount(ctx)
	if err != nil {
		return chain.Blob{}, err
	}
	if most := MaxExtension(state, object); epochs > most {
		return chain.Blob{}, fmt.Errorf("this network stores at most %d epochs ahead, so the blob can be extended by %d now, not by %d", state.MaxEpochsAhead, most, epochs)
	}
	object, _, err = c.account.Extend(ctx, object.ID, epochs)
	return object, err
}

// Keep has the network renew one of the account's blobs at every epoch change,
// until StopKeeping or its deletion, and returns the object that is kept. The
// error is chain.ErrCannotKeep on Sui, and on a private network that has not
// been upgraded.
func (c *Client) Keep(ctx context.Context, id codec.BlobID) (chain.Blob, error) {
	keeper, objects, err := c.keepable(ctx, id)
	if err != nil {
		return chain.Blob{}, err
	}
	object := objects.Longest()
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
	return objects.Longest(), nil
}

// keepable returns the account as a chain.Keeper, and its Objects for a blob.
func (c *Client) keepable(ctx context.Context, id codec.BlobID) (chain.Keeper, Objects, error) {
	state, err := c.stateForAccount(ctx)
	if err != nil {
		return nil, nil, err
	}
	keeper, err := c.keeperOn(state)
	if err != nil {
		return nil, nil, err
	}
	objects, err := c.objects(ctx, state, id)
	if errors.Is(err, chain.ErrNoObject) {
		err = fmt.Errorf("%w, and storing the file makes one", err)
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
