package store

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/kv"
)

// The tables of the index. Integers in keys are big-endian.
const (
	tableMeta       kv.Table = "meta"        // the keys below
	tableValues     kv.Table = "values"      // "v" name → the node's bytes
	tableBlobs      kv.Table = "blobs"       // blob tag … → all about a blob, side by side
	tableExpiry     kv.Table = "expiry"      // end blob object
	tablePools      kv.Table = "pools"       // pool → end
	tablePoolRefs   kv.Table = "pool-refs"   // pool blob object
	tablePoolExpiry kv.Table = "pool-expiry" // end pool
	tableQueue      kv.Table = "queue"       // due blob
	tableFiles      kv.Table = "files"       // file → fileRecord
	tableContents   kv.Table = "contents"    // file offset → blob kind
	tableUnreadable kv.Table = "unreadable"  // the same, for extents with an unreadable shard; since version 2
	tableUnsettled  kv.Table = "unsettled"   // file, whose size on disk may be ahead of its record
	tableSparse     kv.Table = "sparse"      // file, mostly or wholly dead
)

var tables = []kv.Table{
	tableMeta, tableValues, tableBlobs, tableExpiry, tablePools, tablePoolRefs,
	tablePoolExpiry, tableQueue, tableFiles, tableContents, tableUnsettled, tableSparse,
	tableUnreadable,
}

var (
	keyVersion = []byte("version")
	keyOwner   = []byte("owner")
	keySalt    = []byte("salt") // only in an index that began as version 1
	keyNetwork = []byte("network")
	keyTotals  = []byte("totals")
	keyScrub   = []byte("scrub")
)

// What follows the blob ID in a key of tableBlobs.
const (
	tagBlob   = iota
	tagRef    // object
	tagExtent // kind file offset
	tagTask
	tagEnd // sorts after all of a blob's keys
)

const (
	idSize  = 32
	dueSize = 12
)

func blobKey(id codec.BlobID, tag byte, rest ...byte) []byte {
	return slices.Concat(id[:], []byte{tag}, rest)
}

func refKey(id codec.BlobID, object ObjectID) []byte { return blobKey(id, tagRef, object[:]...) }

func (e Epoch) key() []byte { return binary.BigEndian.AppendUint32(nil, uint32(e)) }

// expiryKey returns the entry through which a ref expires.
func (r Ref) expiryKey(id codec.BlobID) (kv.Table, []byte) {
	if r.pooled() {
		return tablePoolRefs, slices.Concat(r.Pool[:], id[:], r.Object[:])
	}
	return tableExpiry, slices.Concat(r.End.key(), id[:], r.Object[:])
}

func poolExpiryKey(pool ObjectID, end Epoch) []byte { return append(end.key(), pool[:]...) }

// dueKey orders all times, also those before 1970.
func dueKey(t time.Time) []byte {
	key := binary.BigEndian.AppendUint64(nil, uint64(t.Unix())^1<<63)
	return binary.BigEndian.AppendUint32(key, uint32(t.Nanosecond()))
}

func (t Task) queueKey() []byte { return append(dueKey(t.Due), t.ID[:]...) }

func (f fileID) key() []byte { return binary.BigEndian.AppendUint64(nil, uint64(f)) }

// position returns the extent's key in tableContents.
func (e extent) position() []byte {
	return binary.BigEndian.AppendUint64(e.file.key(), uint64(e.at.Offset))
}

// listing returns the extent's value in tableContents.
func (e extent) listing() []byte { return append(e.id[:], byte(e.kind)) }

func (e extent) key() []byte {
	return append(blobKey(e.id, tagExtent, byte(e.kind)), e.position()...)
}
