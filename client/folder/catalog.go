package folder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
)

// holdings are the account's unexpired objects that can be part of a folder, by blob.
type holdings map[codec.BlobID]client.Objects

// holdings keeps the blobs that have the size of a manifest or a pack, and the listed ones whatever their size.
func (c *Client) holdings(ctx context.Context, listed ...codec.BlobID) (holdings, error) {
	h, _, err := c.countedHoldings(ctx, listed)
	return h, err
}

// countedHoldings also returns how many objects it has read.
func (c *Client) countedHoldings(ctx context.Context, listed []codec.BlobID) (_ holdings, read int, _ error) {
	h, wanted := holdings{}, map[codec.BlobID]bool{}
	for _, id := range listed {
		wanted[id] = true
	}
	for page, err := range c.blobs.ListPages(ctx, false) {
		if err != nil {
			return h, read, err
		}
		read += len(page)
		for _, object := range page {
			if manifest.MayBeManifest(object.Size) || manifest.MayBePack(object.Size) || wanted[object.BlobID] {
				h[object.BlobID] = append(h[object.BlobID], object)
			}
		}
	}
	return h, read, nil
}

// stored returns the certified object that lasts longest. If permanent is set, a deletable one does not count.
func (h holdings) stored(id codec.BlobID, permanent bool) (chain.Blob, bool) {
	objects := slices.DeleteFunc(slices.Clone(h[id]), func(b chain.Blob) bool { return b.CertifiedEpoch == 0 || permanent && b.Deletable })
	if len(objects) == 0 {
		return chain.Blob{}, false
	}
	return objects.Longest(), true
}

// has reports whether this very object is still there.
func (h holdings) has(object chain.Blob) bool {
	return slices.ContainsFunc(h[object.BlobID], func(b chain.Blob) bool { return b.ID == object.ID })
}

// candidates returns the certified blobs that have the size of a manifest.
func (h holdings) candidates() map[codec.BlobID]bool {
	ids := map[codec.BlobID]bool{}
	for id, objects := range h {
		if object := objects.Longest(); object.CertifiedEpoch != 0 && manifest.MayBeManifest(object.Size) {
			ids[id] = true
		}
	}
	return ids
}

// catalog is the account's folders at one moment.
type catalog struct {
	holdings
	// objects counts all of the account's objects, which each listing reads.
	objects  int
	versions map[codec.BlobID]*manifest.Head
	// users gives the versions that list a pack.
	users map[codec.BlobID][]codec.BlobID
	// doubt is set if a blob that may be a manifest cannot be read. Any pack may then be in use.
	doubt error
}

// catalog reads the heads of all the account's manifests. earlier is an earlier listing, or nil.
func (c *Client) catalog(ctx context.Context, earlier holdings) (*catalog, error) {
	// A listing comes in pages, so it can miss both a version that is deleted meanwhile and the one that was
	// stored just before. It counts only if the one before it had the same manifests.
	const attempts = 16
	for range attempts {
		h, objects, err := c.countedHoldings(ctx, nil)
		if err != nil {
			return nil, err
		}
		if ids := h.candidates(); earlier != nil && maps.Equal(ids, earlier.candidates()) {
			cat := c.readHeads(ctx, h, ids)
			cat.objects = objects
			return cat, context.Cause(ctx)
		}
		earlier = h
	}
	return nil, errors.New("the account's folders keep changing; try again when fewer are being stored or deleted")
}

func (c *Client) readHeads(ctx context.Context, h holdings, ids map[codec.BlobID]bool) *catalog {
	const atOnce = 4
	sorted := slices.SortedFunc(maps.Keys(ids), func(a, b codec.BlobID) int { return bytes.Compare(a[:], b[:]) })
	heads, errs := make([]*manifest.Head, len(sorted)), make([]error, len(sorted))
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i, id := range sorted {
		group.Go(func() error {
			heads[i], errs[i] = c.head(ctx, id)
			return nil
		})
	}
	_ = group.Wait() // the errors are in errs
	cat := &catalog{holdings: h, versions: map[codec.BlobID]*manifest.Head{}, users: map[codec.BlobID][]codec.BlobID{}}
	for i, id := range sorted {
		if errs[i] == nil {
			cat.versions[id] = heads[i]
			for _, pack := range heads[i].Packs {
				cat.users[pack.ID] = append(cat.users[pack.ID], id)
			}
		} else if !errors.Is(errs[i], ErrNotFolder) && cat.doubt == nil {
			cat.doubt = fmt.Errorf("%s may be a folder, and cannot be read: %w", id, errs[i])
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.heads, func(id codec.BlobID, _ *manifest.Head) bool { return !ids[id] })
	return cat
}

// keptUser returns a kept version that lists a pack.
func (cat *catalog) keptUser(pack codec.BlobID) (codec.BlobID, bool) {
	for _, id := range cat.users[pack] {
		if cat.holdings[id].Longest().Kept {
			return id, true
		}
	}
	return codec.BlobID{}, false
}

// head reads the head of one of the account's manifests.
func (c *Client) head(ctx context.Context, id codec.BlobID) (*manifest.Head, error) {
	c.mu.Lock()
	head, known := c.heads[id]
	c.mu.Unlock()
	if !known {
		var err error
		// Nobody can read a blob that the chain has marked invalid, so it is nobody's manifest.
		if head, err = c.own.head(ctx, id); err != nil && !errors.Is(err, ErrNotFolder) && !errors.As(err, new(*client.InvalidError)) {
			return nil, err
		}
		c.mu.Lock()
		c.heads[id] = head
		c.mu.Unlock()
	}
	if head == nil {
		return nil, fmt.Errorf("%s is %w", id, ErrNotFolder)
	}
	return head, nil
}

// Version is one of the account's folders.
type Version struct {
	Summary
	// Missing counts the packs that the account no longer stores. The files in them may be lost.
	Missing int
	// Short counts the packs that would expire before the manifest, as after a change by a program that knows
	// no folders. Keep mends that for a kept version, and Extend for another, even by zero epochs.
	Short int
	// Object is the manifest's object that lasts longest.
	Object chain.Blob
}

// Versions returns the account's folders, the oldest first. If a blob that may be one cannot be read, it returns
// the others, and ErrIncomplete.
func (c *Client) Versions(ctx context.Context) ([]Version, error) {
	h, err := c.holdings(ctx)
	if err != nil {
		return nil, err
	}
	cat := c.readHeads(ctx, h, h.candidates())
	var versions []Version
	for id, head := range cat.versions {
		v := Version{Summary: summarize(id, head), Object: h[id].Longest()}
		for _, pack := range v.Packs {
			if object, ok := h.stored(pack, false); !ok {
				v.Missing++
			} else if !object.Kept && (v.Object.Kept || object.Storage.End < v.Object.Storage.End) {
				v.Short++
			}
		}
		versions = append(versions, v)
	}
	slices.SortFunc(versions, func(a, b Version) int { return a.Created.Compare(b.Created) })
	if cat.doubt != nil {
		err = fmt.Errorf("the list of folders may be %w: %w", ErrIncomplete, cat.doubt)
	}
	return versions, err
}
