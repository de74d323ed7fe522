package folder

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/journal"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
)

// There is no lock between machines, so the order of steps keeps a deletion from harming a store:
//
//   - A deletion removes its manifest first, and only then looks which packs the other manifests list.
//   - A store certifies its manifest first, and only then looks whether the version whose packs it shares is still there.
//
// So either the deletion sees the new manifest and leaves its packs, or the store sees that the version is gone and
// starts again without it. A store's own packs have a random salt, so no earlier manifest lists them.

// DeleteResult says what a deletion did.
type DeleteResult struct {
	// Deleted are the objects of the manifest and of packs.
	Deleted client.Objects
	// Shared counts the packs that stay because another version lists them.
	Shared int
}

// Delete deletes a version, and those of its packs that no other version of the account lists. If any blob that
// may be a manifest cannot be read, it deletes nothing. The result counts even with an error, and after an
// interruption the same call deletes the rest.
func (c *Client) Delete(ctx context.Context, id codec.BlobID) (result DeleteResult, err error) {
	j, err := c.openJournal(ctx, "delete", id.String())
	if err != nil {
		return result, err
	}
	defer j.Close()
	objects, err := c.blobs.Objects(ctx, id)
	if interrupted := errors.Is(err, chain.ErrNoObject) && len(j.Records) > 0; !interrupted {
		if err == nil {
			result.Deleted, err = c.deleteManifest(ctx, id, objects, j)
		}
		if err != nil {
			return result, err
		}
	}
	packs, err := c.release(ctx, j.Records[0].Packs, true)
	result.Deleted, result.Shared = append(result.Deleted, packs.Deleted...), packs.Shared
	if err != nil {
		return result, fmt.Errorf("%w: the folder is deleted, but some of its packs are left, until this is repeated: %w", ErrIncomplete, err)
	}
	return result, j.Reset()
}

func (c *Client) deleteManifest(ctx context.Context, id codec.BlobID, objects client.Objects, j *journal.Journal) (client.Objects, error) {
	if len(objects.Deletable()) == 0 {
		return nil, fmt.Errorf("%w: %s cannot be deleted before it expires", chain.ErrNotDeletable, id)
	}
	head, err := c.head(ctx, id)
	if err != nil {
		return nil, err
	}
	if cat, err := c.catalog(ctx, nil); err != nil {
		return nil, err
	} else if cat.doubt != nil {
		return nil, fmt.Errorf("nothing was deleted, since another folder may need the same packs: %w", cat.doubt)
	}
	if err := j.Reset(journal.Record{Packs: packIDs(head.Packs)}); err != nil {
		return nil, err
	}
	return c.blobs.Delete(ctx, objects)
}

// release stops keeping those of the packs that no kept version lists. If remove is set, it deletes those that no
// version lists.
func (c *Client) release(ctx context.Context, packs []codec.BlobID, remove bool) (result DeleteResult, err error) {
	var cat *catalog
	var listing holdings
	var changes int
	var unkept []codec.BlobID
	var failure error
	for _, id := range packs {
		// The account is listed again after each change or, if it is large, after every few.
		if cat == nil || changes > cat.objects/500 {
			if cat, err = c.catalog(ctx, listing); err == nil {
				listing, changes, err = cat.holdings, 0, cat.doubt
			}
			if err != nil {
				break
			}
		}
		objects := listing[id]
		if len(cat.users[id]) > 0 {
			result.Shared++
		}
		if len(objects) == 0 {
			continue
		}
		_, staysKept := cat.keptUser(id)
		goes := remove && len(cat.users[id]) == 0 && len(objects.Deletable()) > 0
		if !goes && (staysKept || !objects.Longest().Kept) {
			continue
		}
		// Anyone can hand this account a manifest that lists one of its ordinary blobs.
		isPack, err := c.isPack(ctx, objects.Longest())
		switch changes++; {
		case !isPack:
		case goes:
			var deleted client.Objects
			deleted, err = c.blobs.Delete(ctx, objects)
			result.Deleted = append(result.Deleted, deleted...)
		default:
			unkept = append(unkept, id)
			_, err = c.blobs.StopKeeping(ctx, id)
		}
		if err != nil && !errors.Is(err, chain.ErrNoObject) && failure == nil {
			failure = fmt.Errorf("pack %s: %w", id, err)
		}
		if ctx.Err() != nil || errors.Is(err, chain.ErrUnavailable) {
			break
		}
	}
	return result, cmp.Or(c.keepAgain(ctx, unkept), err, failure, context.Cause(ctx))
}

// keepAgain keeps those of the packs that a kept version has come to list while they were released.
func (c *Client) keepAgain(ctx context.Context, packs []codec.BlobID) error {
	if len(packs) == 0 {
		return nil
	}
	cat, err := c.catalog(ctx, nil)
	if err != nil {
		return err
	}
	for _, id := range packs {
		if _, needed := cat.keptUser(id); needed || cat.doubt != nil {
			if _, err := c.blobs.Keep(ctx, id); err != nil && !errors.Is(err, chain.ErrNoObject) {
				return err
			}
		}
	}
	return cat.doubt
}

func (c *Client) isPack(ctx context.Context, object chain.Blob) (bool, error) {
	if !manifest.MayBePack(object.Size) || object.Size > manifest.MaxPackSize {
		return false, nil
	} else if object.CertifiedEpoch == 0 {
		return true, nil // it cannot be read, and stores nothing
	}
	blob, err := c.blobs.Open(ctx, object.BlobID)
	if err != nil {
		return false, err
	}
	header, err := firstBytes(ctx, blob, int64(manifest.PackHeaderSize))
	if err != nil || !client.IsEncrypted(header) {
		return manifest.IsPack(header), err
	}
	plain, err := blob.Decrypt(ctx, c.own.identities...)
	if err == nil {
		defer plain.Close()
		header, err = firstBytes(ctx, plain, int64(manifest.PackHeaderSize))
	}
	if errors.Is(err, client.ErrWrongKey) || errors.Is(err, client.ErrCorrupt) {
		return false, nil // it may be any file, so it stays
	}
	return err == nil && manifest.IsPack(header), err
}
