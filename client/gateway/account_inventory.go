package gateway

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/codec"
)

const (
	// inventoryTimeout bounds a listing, and readsTimeout its reads of manifests and packs, without which it can do.
	inventoryTimeout, readsTimeout = 2 * time.Minute, 20 * time.Second
	// The chain cannot list an account by name. So the inventory of over largeInventory objects is used again for
	// inventoryLife, unless these routes change something.
	largeInventory = 2000
	inventoryLife  = 30 * time.Second
	// namesAtOnce is how many objects' attributes are in memory together.
	namesAtOnce = 512
)

// heldBlob is a file or a version of a folder that the account has stored.
type heldBlob struct {
	// object is the one that lasts longest.
	object    chain.Blob
	deletable bool
	name      string
	// folder is nil for a file.
	folder     *listedFolder
	folderSize int64
	// key gives the order, and is unique.
	key string
}

func (b *heldBlob) setVersion(v folder.Version) {
	b.name, b.folderSize = strings.ToValidUTF8(v.Name, "\uFFFD"), v.Size
	b.folder = &listedFolder{Files: v.Files, MissingPacks: v.Missing, ShortPacks: v.Short, Encrypted: len(v.Recipients) > 0}
	if stored := v.Created.UTC(); stored.Year() >= 1970 && stored.Year() <= 9999 { // anyone can hand the account a manifest
		b.folder.Stored = stored
	}
}

// sortKey orders by name without regard to case, puts the nameless last, and a folder's newest version first.
func (b *heldBlob) sortKey() string {
	key := []byte(strings.ToLower(b.name))
	if b.name == "" {
		key = []byte{0xff} // which no UTF-8 has
	}
	var stored int64
	if b.folder != nil {
		stored = b.folder.Stored.UnixMicro()
	}
	return string(append(binary.BigEndian.AppendUint64(append(key, 0), ^uint64(stored)), b.object.BlobID[:]...))
}

// nameIn returns the name among attributes, cut to maxName.
func nameIn(attributes []chain.Attribute) string {
	for _, a := range attributes {
		if a.Key == chain.NameAttribute {
			return strings.Clone(strings.ToValidUTF8(a.Value[:min(len(a.Value), maxName)], "\uFFFD"))
		}
	}
	return ""
}

// inventory is what the account held at one time. It is never modified.
type inventory struct {
	// blobs are in the order of their keys.
	blobs      []heldBlob
	loosePacks int
	warning    string
	// partial says that the account has over maxInventory objects, and the rest are left out.
	partial bool

	objects int
	begun   time.Time
	changes uint64
	// packs says, of the blobs that had to be read for it, whether they are packs.
	packs map[codec.BlobID]bool
}

// inventoryCache takes one inventory at a time, and shares it among the requests that waited for it.
type inventoryCache struct {
	turn    slots // guards last
	last    inventory
	changes atomic.Uint64
}

// outdate is called after each change to the account.
func (cache *inventoryCache) outdate() { cache.changes.Add(1) }

func (cache *inventoryCache) get(ctx context.Context, c accountClient) (inventory, error) {
	asked := time.Now()
	if err := cache.turn.await(ctx); err != nil {
		return inventory{}, err
	}
	defer cache.turn.leave()
	last := cache.last
	if last.begun.After(asked) || last.objects > largeInventory && last.changes == cache.changes.Load() && time.Since(last.begun) < inventoryLife {
		return last, nil
	}
	held := inventory{begun: time.Now(), changes: cache.changes.Load(), packs: map[codec.BlobID]bool{}}
	if err := held.take(ctx, c, last.packs); err != nil {
		return inventory{}, err
	}
	cache.last = held
	return held, nil
}

// take fills the inventory. known is the packs of an earlier one.
func (held *inventory) take(ctx context.Context, c accountClient, known map[codec.BlobID]bool) error {
	objects, partial, err := firstObjects(c.ListPages(ctx, false), maxInventory)
	if err != nil {
		return err
	}
	held.objects, held.partial = len(objects), partial
	byBlob := map[codec.BlobID]client.Objects{}
	for _, object := range objects {
		if object.CertifiedEpoch != 0 {
			byBlob[object.BlobID] = append(byBlob[object.BlobID], object)
		}
	}
	blobs := make(map[codec.BlobID]*heldBlob, len(byBlob))
	for id, own := range byBlob {
		blobs[id] = &heldBlob{object: own.Longest(), deletable: deletable(own)}
	}
	if err := addNames(ctx, c, blobs, objects); err != nil {
		return err
	}

	reading, cancel := context.WithTimeout(ctx, readsTimeout)
	defer cancel()
	var versions []folder.Version
	if slices.ContainsFunc(objects, func(b chain.Blob) bool { return folder.MayBeManifest(b.Size) }) {
		if versions, err = c.folders.Versions(reading); errors.Is(err, folder.ErrIncomplete) {
			held.warning = err.Error()
		} else if err != nil {
			return err
		}
	}
	inFolder := map[codec.BlobID]bool{}
	for _, v := range versions {
		if blob := blobs[v.ID]; blob != nil {
			blob.setVersion(v)
		}
		for _, pack := range v.Packs {
			inFolder[pack] = true
		}
	}
	for _, blob := range blobs {
		// No pack has a name, so a manifest from someone else cannot hide a named file by listing it.
		switch mayBePack := blob.name == "" && folder.MayBePack(blob.object.Size); {
		case mayBePack && inFolder[blob.object.BlobID]:
		case mayBePack && held.isPack(reading, c, blob.object, known):
			held.loosePacks++
		default:
			blob.key = blob.sortKey()
			held.blobs = append(held.blobs, *blob)
		}
	}
	slices.SortFunc(held.blobs, func(a, b heldBlob) int { return strings.Compare(a.key, b.key) })
	return context.Cause(ctx)
}

// isPack takes a blob that cannot be read for a pack, since it has a size that few others have.
func (held *inventory) isPack(ctx context.Context, c accountClient, object chain.Blob, known map[codec.BlobID]bool) bool {
	is, ok := known[object.BlobID]
	if !ok {
		var err error
		if is, err = c.folders.IsPack(ctx, object); err != nil {
			return true
		}
	}
	held.packs[object.BlobID] = is
	return is
}

// addNames gives each blob the name of its longest-lived object that has one. objects has those that end first first.
func addNames(ctx context.Context, c accountClient, blobs map[codec.BlobID]*heldBlob, objects []chain.Blob) error {
	for batch := range slices.Chunk(objects, namesAtOnce) {
		attributes, err := c.AttributesOf(ctx, batch)
		if err != nil {
			return err
		}
		for _, object := range batch {
			if name := nameIn(attributes[object.ID]); name != "" && object.CertifiedEpoch != 0 {
				blobs[object.BlobID].name = name
			}
		}
	}
	return nil
}
