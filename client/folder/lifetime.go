package folder

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
)

// No pack may expire before a manifest that lists it. So packs get a longer life before their manifest does, and
// a shorter one after it. Whoever has changed one side then looks at the other again, which repairs what another
// process has done in between.

// Extend adds epochs to the lifetime of a version, and makes its packs last as long. It returns the manifest's
// object. Like client.Client.Extend it refuses more than client.MaxExtension.
func (c *Client) Extend(ctx context.Context, id codec.BlobID, epochs uint32) (chain.Blob, error) {
	object, packs, state, err := c.version(ctx, id)
	if err != nil {
		return chain.Blob{}, err
	}
	goal := object
	if !object.Kept && epochs <= client.MaxExtension(state, object) {
		goal.Storage.End += chain.Epoch(epochs)
	}
	return c.lengthen(ctx, packs, goal, func() (chain.Blob, error) { return c.blobs.Extend(ctx, object, epochs) })
}

// Keep has the network renew a version and its packs for good, and returns the manifest's object.
func (c *Client) Keep(ctx context.Context, id codec.BlobID) (chain.Blob, error) {
	goal, packs, state, err := c.version(ctx, id)
	if err == nil {
		err = state.CanKeep()
	}
	if err != nil {
		return chain.Blob{}, err
	}
	goal.Kept = true
	return c.lengthen(ctx, packs, goal, func() (chain.Blob, error) { return c.blobs.Keep(ctx, id) })
}

// StopKeeping ends the renewals of a version, and of its packs that no kept version lists. It returns the manifest's object.
func (c *Client) StopKeeping(ctx context.Context, id codec.BlobID) (chain.Blob, error) {
	_, packs, _, err := c.version(ctx, id)
	if err != nil {
		return chain.Blob{}, err
	}
	object, err := c.blobs.StopKeeping(ctx, id)
	if err != nil {
		return chain.Blob{}, err
	}
	if _, err := c.release(ctx, packs, false); err != nil {
		return object, fmt.Errorf("%w: the folder is no longer kept, but some of its packs still are, until this is repeated: %w", ErrIncomplete, err)
	}
	return object, nil
}

// version returns the object and the packs of one of the account's versions.
func (c *Client) version(ctx context.Context, id codec.BlobID) (chain.Blob, []codec.BlobID, *chain.State, error) {
	objects, err := c.blobs.Objects(ctx, id)
	if err != nil {
		return chain.Blob{}, nil, nil, err
	}
	head, err := c.head(ctx, id)
	if err != nil {
		return chain.Blob{}, nil, nil, err
	}
	state, err := c.blobs.Chain().State(ctx)
	return objects.Longest(), packIDs(head.Packs), state, err
}

// lengthen makes the packs last like goal, and then has change do that to the manifest. A missing pack does not
// stop it, since the other packs' files can still be read.
func (c *Client) lengthen(ctx context.Context, packs []codec.BlobID, goal chain.Blob, change func() (chain.Blob, error)) (chain.Blob, error) {
	if _, err := c.cover(ctx, packs, goal); err != nil {
		return chain.Blob{}, err
	}
	object, err := change()
	if err != nil {
		return chain.Blob{}, err
	}
	covered, err := c.cover(ctx, packs, object)
	if err != nil {
		return object, fmt.Errorf("%w: the packs could not be checked afterwards, so repeat this: %w", ErrIncomplete, err)
	} else if covered.missing > 0 {
		return object, fmt.Errorf("the folder is %w: this account no longer stores %d of its %d packs; the rest was changed, and storing the folder again makes a whole version",
			ErrIncomplete, covered.missing, len(packs))
	}
	return object, nil
}

type coverage struct {
	// holdings are from before the changes.
	holdings
	missing int
	cost    uint64
}

// cover makes each pack last at least as long as the manifest's object, which may be yet to come.
func (c *Client) cover(ctx context.Context, packs []codec.BlobID, goal chain.Blob) (covered coverage, err error) {
	account, err := c.blobs.Account()
	if err != nil {
		return covered, err
	}
	if covered.holdings, err = c.holdings(ctx, packs...); err != nil {
		return covered, err
	}
	for _, id := range packs {
		var receipt chain.Receipt
		switch object, ok := covered.stored(id, !goal.Deletable); {
		case !ok:
			covered.missing++
		case object.Kept:
		case goal.Kept:
			_, err = c.blobs.Keep(ctx, id)
		case object.Storage.End < goal.Storage.End:
			_, receipt, err = account.Extend(ctx, object.ID, uint32(goal.Storage.End-object.Storage.End))
		}
		if errors.Is(err, chain.ErrNoObject) || errors.Is(err, chain.ErrExpired) || errors.Is(err, chain.ErrInvalidBlob) {
			covered.missing, err = covered.missing+1, nil
		} else if err != nil {
			return covered, fmt.Errorf("make the pack %s last as long as its folder: %w", id, err)
		}
		covered.cost += receipt.Cost
	}
	return covered, nil
}

// Change is something that is done to one blob object.
type Change int

// The changes that CheckAlone knows.
const (
	// Lengthening is extending or keeping.
	Lengthening Change = iota + 1
	// Shortening is the end of keeping.
	Shortening
	Deleting
)

// CheckAlone returns an error if changing this object by itself, with package client, would harm one of the
// account's folders or leave its packs behind. That is ErrBelongsToFolder, or else the reason why it cannot be
// told. It needs the network only for about one in two thousand ordinary blobs.
//
// A manifest that cannot be read is not lengthened. Otherwise it counts as an ordinary blob, so that a lost one can be deleted.
func (c *Client) CheckAlone(ctx context.Context, object chain.Blob, change Change) error {
	id := object.BlobID
	switch {
	case object.CertifiedEpoch == 0:
	case manifest.MayBeManifest(object.Size):
		head, err := c.head(ctx, id)
		if err == nil {
			return fmt.Errorf("%w: %s is the manifest of %q; add --recursive to act on the whole folder", ErrBelongsToFolder, id, head.Name)
		} else if change == Lengthening && !errors.Is(err, ErrNotFolder) {
			return fmt.Errorf("cannot tell whether %s is a folder, whose packs would then expire first: %w; try again, or use --all, which covers them too", id, err)
		}
	case manifest.MayBePack(object.Size) && change != Lengthening:
		cat, err := c.catalog(ctx, nil)
		if err != nil {
			return err
		}
		user, inUse := cat.keptUser(id)
		if users := cat.users[id]; change == Deleting && len(users) > 0 {
			user, inUse = users[0], true
		}
		if inUse {
			return fmt.Errorf("%w: %s holds files of %q, whose ID is %s; a pack goes with the last version that needs it",
				ErrBelongsToFolder, id, cat.versions[user].Name, user)
		} else if cat.doubt != nil {
			return fmt.Errorf("cannot tell whether a folder needs %s: %w", id, cat.doubt)
		}
	}
	return context.Cause(ctx)
}

// Order sorts objects for making one change to them all, so that no pack ends before its manifest if that is
// interrupted. It keeps the order of the others.
func Order(objects []chain.Blob, change Change) {
	rank := func(b chain.Blob) int {
		switch {
		case !manifest.MayBeManifest(b.Size):
			return 0
		case change == Lengthening:
			return 1
		}
		return -1
	}
	slices.SortStableFunc(objects, func(a, b chain.Blob) int { return rank(a) - rank(b) })
}

// Is reports whether an object of the account is a manifest. It fails if the blob may be one, and cannot be read.
func (c *Client) Is(ctx context.Context, object chain.Blob) (bool, error) {
	if object.CertifiedEpoch == 0 || !manifest.MayBeManifest(object.Size) {
		return false, nil
	}
	_, err := c.head(ctx, object.BlobID)
	if errors.Is(err, ErrNotFolder) {
		return false, nil
	}
	return err == nil, err
}
