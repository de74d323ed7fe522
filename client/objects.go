package client

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// Objects are blob objects for one blob. An account can have several, and the
// blob is stored for as long as any certified one lasts.
type Objects []chain.Blob

// Longest returns the object that makes the blob last longest: a certified one
// if there is any, and of those a kept one or the last to expire. o must not be empty.
func (o Objects) Longest() chain.Blob { return slices.MaxFunc(o, byLifetime) }

// Deletable returns the objects that are not permanent.
func (o Objects) Deletable() Objects {
	return slices.DeleteFunc(slices.Clone(o), func(b chain.Blob) bool { return !b.Deletable })
}

// byLifetime is byEnd, but puts uncertified objects first, since they store nothing.
func byLifetime(a, b chain.Blob) int {
	return cmp.Or(cmp.Compare(min(a.CertifiedEpoch, 1), min(b.CertifiedEpoch, 1)), byEnd(a, b))
}

// byEnd orders objects by end epoch, and puts kept ones after all that expire.
func byEnd(a, b chain.Blob) int {
	end := func(b chain.Blob) chain.Epoch {
		if b.Kept {
			return math.MaxUint32
		}
		return b.Storage.End
	}
	return cmp.Compare(end(a), end(b))
}

func unexpired(state *chain.State, objects []chain.Blob) []chain.Blob {
	return slices.DeleteFunc(objects, func(b chain.Blob) bool { return b.Storage.End <= state.Epoch })
}

// Objects returns the account's unexpired objects for a blob. If there are none,
// the error is chain.ErrNoObject.
func (c *Client) Objects(ctx context.Context, id codec.BlobID) (Objects, error) {
	state, err := c.stateForAccount(ctx)
	if err != nil {
		return nil, err
	}
	return c.objects(ctx, state, id)
}

func (c *Client) objects(ctx context.Context, state *chain.State, id codec.BlobID) (Objects, error) {
	objects, err := c.account.BlobsWithID(ctx, id)
	if objects = unexpired(state, objects); err == nil && len(objects) == 0 {
		err = fmt.Errorf("%w: account %s has no unexpired blob %s; `walrus list-blobs` shows those that it has", chain.ErrNoObject, c.account.Address(), id)
	}
	return objects, err
}

// List returns the account's blob objects, the first to expire first and kept
// ones last. withExpired adds the expired ones that the chain still records.
func (c *Client) List(ctx context.Context, withExpired bool) ([]chain.Blob, error) {
	state, err := c.stateForAccount(ctx)
	if err != nil {
		return nil, err
	}
	objects, err := c.account.Blobs(ctx)
	if !withExpired {
		objects = unexpired(state, objects)
	}
	slices.SortStableFunc(objects, byEnd)
	return objects, err
}

// Stored returns one object for each blob that the account has stored now: the
// certified one that lasts longest. The first to expire comes first.
func (c *Client) Stored(ctx context.Context) ([]chain.Blob, error) {
	objects, err := c.List(ctx, false)
	objects = slices.DeleteFunc(objects, func(b chain.Blob) bool { return b.CertifiedEpoch == 0 })
	slices.SortFunc(objects, func(a, b chain.Blob) int { return cmp.Or(slices.Compare(a.BlobID[:], b.BlobID[:]), byEnd(b, a)) })
	objects = slices.CompactFunc(objects, func(a, b chain.Blob) bool { return a.BlobID == b.BlobID })
	slices.SortStableFunc(objects, byEnd)
	return objects, err
}

// Delete deletes the deletable ones among objects, or fails with
// chain.ErrNotDeletable if there are none. It returns those that it has deleted,
// even with an error. The nodes free a blob once no account has an object for it.
func (c *Client) Delete(ctx context.Context, objects Objects) (Objects, error) {
	if c.account == nil {
		return nil, ErrNoWallet
	}
	if objects = objects.Deletable(); len(objects) == 0 {
		return nil, chain.ErrNotDeletable
	}
	for i, object := range objects {
		if _, _, err := c.account.Delete(ctx, object.ID); err != nil {
			return objects[:i], fmt.Errorf("cannot delete object %s: %w", object.ID, err)
		}
	}
	return objects, nil
}
