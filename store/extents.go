package store

import (
	"iter"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/kv"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// kind is what an extent holds: the slivers of a codec.Axis, or metadata.
type kind uint8

const kindMetadata kind = 2

func (k kind) String() string {
	if k == kindMetadata {
		return "metadata"
	}
	return codec.Axis(k).String() + " slivers"
}

// metadataShards is the shard set of every metadata extent: metadata is stored like a single
// sliver.
var metadataShards = codec.NewShardSet(0)

// extent is equal-sized slivers of one blob that lie back to back in a payload file, in ascending
// shard order. A shard that is held (live and readable) in one extent is live in no other of the
// same blob and kind. An extent with no live shard is removed from the index.
type extent struct {
	id      codec.BlobID
	kind    kind
	file    fileID
	at      payload.Address
	unit    int64          // the size of one sliver
	written codec.ShardSet // the shards whose slivers lie in the file
	live    codec.ShardSet // the part of written that has not been dropped
	// unreadable is the part of live whose last read failed.
	unreadable codec.ShardSet
}

func (e extent) held() codec.ShardSet { return e.live.Minus(e.unreadable) }

func (e extent) bytes(shards codec.ShardSet) int64 { return int64(shards.Len()) * e.unit }

// span is slivers that are adjacent both in a source and in a destination, so that one copy moves
// them.
type span struct {
	from, to int64 // how many slivers come before them in the source, and in the destination
	shards   []codec.ShardIndex
}

// spans divides the shards of pick into spans. source and destination are the shards of two buffers
// whose slivers are packed in ascending shard order. Both include all of pick.
func spans(pick, source, destination codec.ShardSet) iter.Seq[span] {
	return func(yield func(span) bool) {
		var open span
		var from, to int64
		for shard := range source.Union(destination).All() {
			if pick.Has(shard) {
				if n := int64(len(open.shards)); n == 0 || open.from+n != from || open.to+n != to {
					if n > 0 && !yield(open) {
						return
					}
					open = span{from: from, to: to}
				}
				open.shards = append(open.shards, shard)
			}
			if source.Has(shard) {
				from++
			}
			if destination.Has(shard) {
				to++
			}
		}
		if len(open.shards) > 0 {
			yield(open)
		}
	}
}

// Holding is what the store has of one blob.
type Holding struct {
	// Slivers is indexed by codec.Axis.
	Slivers  [2]codec.ShardSet
	Metadata bool
	// Unreadable and UnreadableMetadata are what was stored and has failed its
	// last read. Slivers and Metadata leave that out. Its bytes stay until they
	// read again, are written anew, or are dropped.
	Unreadable         [2]codec.ShardSet
	UnreadableMetadata bool
}

// Holding returns what the store has of a blob.
func (t *Tx) Holding(id codec.BlobID) (Holding, error) {
	var held, unreadable [kindMetadata + 1]codec.ShardSet
	for _, e := range t.extents(id) {
		held[e.kind], unreadable[e.kind] = held[e.kind].Union(e.held()), unreadable[e.kind].Union(e.unreadable)
	}
	return Holding{
		Slivers: [2]codec.ShardSet(held[:]), Metadata: !held[kindMetadata].Empty(),
		Unreadable: [2]codec.ShardSet(unreadable[:]), UnreadableMetadata: !unreadable[kindMetadata].Empty(),
	}, t.kv.Err()
}

// MetadataSize returns the bytes that a blob's metadata takes, held or
// unreadable. It is 0 if there is none.
func (t *Tx) MetadataSize(id codec.BlobID) (size int64, err error) {
	for _, e := range t.extents(id, byte(kindMetadata)) {
		size += e.unit
	}
	return size, t.kv.Err()
}

func (t *Tx) held(id codec.BlobID, k kind) (shards codec.ShardSet) {
	for _, e := range t.extents(id, byte(k)) {
		shards = shards.Union(e.held())
	}
	return shards
}

// DropShards drops both slivers of a blob for each of the shards, held or
// unreadable.
func (t *Tx) DropShards(id codec.BlobID, shards codec.ShardSet) error {
	for _, e := range t.extents(id) {
		if e.kind != kindMetadata {
			t.shrink(e, shards)
		}
	}
	return t.kv.Err()
}

// DropData drops all slivers of a blob and its metadata. Its registrations stay.
func (t *Tx) DropData(id codec.BlobID) error {
	for _, e := range t.extents(id) {
		t.shrink(e, e.live)
	}
	return t.kv.Err()
}

// extents returns a blob's extents: all, or those of one kind.
func (t *Tx) extents(id codec.BlobID, ofKind ...byte) []extent {
	var extents []extent
	for key, value := range t.kv.Scan(tableBlobs, blobKey(id, tagExtent, ofKind...)) {
		e, err := parseExtent(key, value)
		if err != nil {
			t.kv.Fail(err)
			return nil
		}
		extents = append(extents, e)
	}
	return extents
}

// extent returns the current state of the extent with that key.
func (t *Tx) extent(key []byte) (extent, bool) {
	return lookUp(t.kv, tableBlobs, key, func(value []byte) (extent, error) { return parseExtent(key, value) })
}

// maxListed bounds the extents that one step of background work handles.
const maxListed = 1024

// list returns, in disk order, the extents in tableLocations or tableUnreadable whose locationKey
// has that prefix and is at least from. It stops after maxListed extents, or once they have
// maxBytes live bytes. next is the key to continue from, or nil at the end.
func (t *Tx) list(table kv.Table, prefix, from []byte, maxBytes int64) (extents []extent, next []byte) {
	var total int64
	for location, value := range t.kv.ScanFrom(table, prefix, from) {
		if len(extents) == maxListed || len(extents) > 0 && total >= maxBytes {
			return extents, slices.Clone(location)
		}
		p := parser{rest: value}
		e, ok := t.extent(append(blobKey(p.id(), tagExtent, p.take(1)...), location...))
		if !ok {
			t.kv.Fail(boltfile.Damagedf("a file lists an extent that does not exist"))
			return nil, nil
		}
		extents, total = append(extents, e), total+e.bytes(e.live)
	}
	return extents, nil
}

// listEntries is Tx.list for the extents of one file, and adds the sizes of their blobs.
func (s *Store) listEntries(id fileID, from []byte, maxBytes int64) (entries []entry, next []byte, err error) {
	err = s.view(func(t *Tx) error {
		var extents []extent
		extents, next = t.list(tableLocations, id.key(), from, maxBytes)
		for _, e := range extents {
			b, _ := t.blob(e.id)
			entries = append(entries, entry{e, b.Size})
		}
		return nil
	})
	return entries, next, err
}

// hasUnreadable reports whether any extent of a file has an unreadable shard.
func (t *Tx) hasUnreadable(id fileID) bool {
	for range t.kv.Scan(tableUnreadable, id.key()) {
		return true
	}
	return false
}

// insert adds an extent, unless nothing in it is live.
func (t *Tx) insert(e extent) {
	absent := e
	absent.live, absent.unreadable = codec.ShardSet{}, codec.ShardSet{}
	t.change(absent, e.live, e.unreadable)
}

// shrink drops shards from an extent.
func (t *Tx) shrink(e extent, shards codec.ShardSet) { t.change(e, e.live.Minus(shards), e.unreadable) }

// dropUnreadable drops the unreadable copies that other extents have of shards
// which are intact in e.
func (t *Tx) dropUnreadable(e extent, shards codec.ShardSet) {
	for _, other := range t.extents(e.id, byte(e.kind)) {
		if other.file != e.file || other.at != e.at {
			t.shrink(other, other.unreadable.Intersect(shards))
		}
	}
}

// change gives an extent new live and unreadable shards, and updates the derived tables and totals.
// Every sliver that the index gains or drops goes through here.
func (t *Tx) change(old extent, live, unreadable codec.ShardSet) {
	e := old
	if e.live, e.unreadable = live, unreadable.Intersect(live); e == old {
		return
	}
	if e.live.Empty() {
		t.kv.Delete(tableBlobs, e.key())
	} else {
		t.kv.Put(tableBlobs, e.key(), e.encode())
	}
	relist := func(table kv.Table, before, after codec.ShardSet) {
		if before.Empty() && !after.Empty() {
			t.kv.Put(table, e.locationKey(), e.locationValue())
		} else if after.Empty() && !before.Empty() {
			t.kv.Delete(table, e.locationKey())
		}
	}
	relist(tableLocations, old.live, e.live)
	relist(tableUnreadable, old.unreadable, e.unreadable)
	t.changeFile(e.file, func(f *fileRecord) { f.live += e.bytes(e.live) - e.bytes(old.live) })
	if more := e.bytes(e.unreadable) - e.bytes(old.unreadable); more != 0 {
		t.count(totals{unreadable: more})
	}
}
