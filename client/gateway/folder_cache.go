package gateway

import (
	"context"
	"net/http"
	"slices"
	"sync"

	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/codec"
)

const (
	// maxManifests bounds the bytes of the manifests that are kept parsed, and so of the largest that is served.
	// That is about 200,000 files, and takes two to five times as much memory.
	maxManifests = 16 << 20
	maxFolders   = 64
)

// folderCache keeps the folders that were asked for last, so that a page's many requests read one manifest.
type folderCache struct {
	// small and large admit the manifests that are being read: a few small ones, and one large one.
	small, large slots

	mu sync.Mutex // guards recent
	// recent ends with the folder that was used last.
	recent []cachedFolder
}

type cachedFolder struct {
	*folder.Folder
	size int64
}

func newFolderCache() *folderCache { return &folderCache{small: make(slots, 4), large: make(slots, 1)} }

func (c *folderCache) get(id codec.BlobID) *folder.Folder {
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.recent, func(f cachedFolder) bool { return f.ID == id })
	if i < 0 {
		return nil
	}
	found := c.recent[i]
	c.recent = append(slices.Delete(c.recent, i, i+1), found)
	return found.Folder
}

func (c *folderCache) add(f *folder.Folder, size int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent = append(slices.DeleteFunc(c.recent, func(old cachedFolder) bool { return old.ID == f.ID }), cachedFolder{f, size})
	var total int64
	for i, kept := range slices.Backward(c.recent) {
		if total += kept.size; total > maxManifests || len(c.recent)-i > maxFolders {
			c.recent = slices.Delete(c.recent, 0, i+1)
			return
		}
	}
}

// openFolder opens the manifest's blob every time, so a folder that is deleted or blocked is not served.
func (rd *reading) openFolder(t target) (*folder.Folder, error) {
	ctx, id := rd.r.Context(), t.id
	blob, err := rd.open(t)
	if err != nil {
		return nil, err
	}
	size, turn := blob.size(), rd.folders.small
	switch f := rd.folders.get(id); {
	case f != nil:
		return f, nil
	case !folder.MayBeManifest(size):
		return nil, fail(http.StatusNotFound, "NOT_A_FOLDER", "%s is not a folder; /v1/blobs/%[1]s has its bytes", id)
	case size > maxManifests:
		return nil, fail(http.StatusForbidden, reasonTooLarge, "the folder's manifest has %d bytes, and a gateway reads at most %d; use `walrus read --recursive`", size, maxManifests)
	case size > 1<<20:
		turn = rd.folders.large
	}
	waiting, cancel := context.WithTimeoutCause(ctx, readQueueTimeout, errBusy)
	defer cancel()
	if err := turn.await(waiting); err != nil {
		return nil, err
	}
	defer turn.leave()
	if f := rd.folders.get(id); f != nil {
		return f, nil
	}
	var f *folder.Folder
	err = rd.holding(readCost(3*size), func() (err error) {
		f, err = folder.Open(ctx, rd.client, id)
		return err
	})
	if err == nil {
		rd.folders.add(f, size)
	}
	return f, err
}
