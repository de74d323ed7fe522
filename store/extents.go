package store

import (
	"iter"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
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

// whole is the shard set of a metadata extent, which has a single unit.
var whole = codec.NewShardSet(0)

// extent is equal-sized slivers of one blob that lie back to back in a payload
// file, in ascending shard order. No shard is live in two extents of the same
// blob and kind, and the index holds no extent without a live shard.
type extent struct {
	id      codec.BlobID
	kind    kind
	file    fileID
	at      payload.Address
	unit    int64 // the size of one sliver
	written codec.ShardSet
	live    codec.ShardSet // the part of written that has not been dropped
}

func (e extent) bytes(shards codec.ShardSet) int64 { return int64(shards.Len()) * e.unit }

// span is slivers that are neighbours both in a source and in a destination.
type span struct {
	from, to int64 // the rank of the first one in each
	shards   []codec.ShardIndex
}

// spans yields the shards of pick as spans between two packed, ascending
// sequences of slivers, each of which holds all of pick.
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
}

// Holding returns what the store has of a blob.
func (t *Tx) Holding(id codec.BlobID) (Holding, error) {
	h := Holding{
		Slivers:  [2]codec.ShardSet{t.held(id, kind(codec.Primary)), t.held(id, kind(codec.Secondary))},
		Metadata: !t.held(id, kindMetadata).Empty(),
	}
	return h, t.kv.Err()
}

func (t *Tx) held(id codec.BlobID, k kind) (shards codec.ShardSet) {
	for _, e := range t.extents(id, byte(k)) {
		shards = shards.Union(e.live)
	}
	return shards
}

// DropShards drops both slivers of a blob for each of the shards.
func (t *Tx) DropShards(id codec.BlobID, shards codec.ShardSet) error {
	for _, e := range t.extents(id) {
		if e.kind != kindMetadata {
			t.shrink(e, shards)
		}
	}
	return t.kv.Err()
}

// DropData drops all slivers of a blob and its metadata. Its refs stay.
func (t *Tx) DropData(id codec.BlobID) error {
	t.dropData(id)
	return t.kv.Err()
}

func (t *Tx) dropData(id codec.BlobID) {
	for _, e := range t.extents(id) {
		t.shrink(e, e.live)
	}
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
	value := t.kv.Get(tableBlobs, key)
	if value == nil {
		return extent{}, false
	}
	e, err := parseExtent(key, value)
	t.kv.Fail(err)
	return e, err == nil
}

// maxListed bounds the extents that one step of background work handles.
const maxListed = 1024

// contents lists extents in disk order from a position on, among those whose
// position starts with prefix. It stops after maxListed, or once they have
// maxBytes live bytes, and then returns the position of the next, if any.
func (t *Tx) contents(prefix, from []byte, maxBytes int64) (extents []extent, next []byte) {
	var total int64
	for position, value := range t.kv.ScanFrom(tableContents, prefix, from) {
		if len(extents) == maxListed || len(extents) > 0 && total >= maxBytes {
			return extents, slices.Clone(position)
		}
		p := parser{rest: value}
		e, ok := t.extent(append(blobKey(p.id(), tagExtent, p.take(1)...), position...))
		if !ok {
			t.kv.Fail(boltfile.Damagedf("a file lists an extent that does not exist"))
			return nil, nil
		}
		extents, total = append(extents, e), total+e.bytes(e.live)
	}
	return extents, nil
}

// insert adds an extent, unless nothing in it is live.
func (t *Tx) insert(e extent) {
	if e.live.Empty() {
		return
	}
	t.kv.Put(tableBlobs, e.key(), e.encode())
	t.kv.Put(tableContents, e.position(), append(e.id[:], byte(e.kind)))
	t.changeFile(e.file, func(f *fileRecord) { f.live += e.bytes(e.live) })
}

// shrink drops shards from an extent, and returns those that were live.
func (t *Tx) shrink(e extent, shards codec.ShardSet) codec.ShardSet {
	dropped := e.live.Intersect(shards)
	if dropped.Empty() {
		return dropped
	}
	if e.live = e.live.Minus(dropped); e.live.Empty() {
		t.kv.Delete(tableBlobs, e.key())
		t.kv.Delete(tableContents, e.position())
	} else {
		t.kv.Put(tableBlobs, e.key(), e.encode())
	}
	t.changeFile(e.file, func(f *fileRecord) { f.live -= e.bytes(dropped) })
	return dropped
}
