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
	tableMeta              kv.Table = "meta"        // the keys below
	tableValues            kv.Table = "values"      // "v" name → the node's bytes
	tableBlobs             kv.Table = "blobs"       // blob tag … → all about a blob, side by side
	tableExpiry            kv.Table = "expiry"      // end blob object
	tablePools             kv.Table = "pools"       // pool → end
	tablePoolRegistrations kv.Table = "pool-refs"   // pool blob object
	tablePoolExpiry        kv.Table = "pool-expiry" // end pool
	tableQueue             kv.Table = "queue"       // due blob
	tableFiles             kv.Table = "files"       // file → fileRecord
	tableLocations         kv.Table = "contents"    // file offset → blob kind, for every extent
	tableUnreadable        kv.Table = "unreadable"  // the same, for extents with an unreadable shard; since version 2
	tableUnsettled         kv.Table = "unsettled"   // file, if it may be larger on disk than its record says
	tableSparse            kv.Table = "sparse"      // file, if it is mostly or wholly dead
)

var tables = []kv.Table{
	tableMeta, tableValues, tableBlobs, tableExpiry, tablePools, tablePoolRegistrations,
	tablePoolExpiry, tableQueue, tableFiles, tableLocations, tableUnsettled, tableSparse,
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
	tagBlob         = iota
	tagRegistration // object
	tagExtent       // kind file offset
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

func registrationKey(id codec.BlobID, object ObjectID) []byte {
	return blobKey(id, tagRegistration, object[:]...)
}

func (e Epoch) key() []byte { return binary.BigEndian.AppendUint32(nil, uint32(e)) }

// expiryKey returns the table and key under which Expire finds a registration.
func (r Ref) expiryKey(id codec.BlobID) (kv.Table, []byte) {
	if r.pooled() {
		return tablePoolRegistrations, slices.Concat(r.Pool[:], id[:], r.Object[:])
	}
	return tableExpiry, slices.Concat(r.End.key(), id[:], r.Object[:])
}

func poolExpiryKey(pool ObjectID, end Epoch) []byte { return append(end.key(), pool[:]...) }

// dueKey encodes a time so that keys sort in time order, also before 1970.
func dueKey(t time.Time) []byte {
	key := binary.BigEndian.AppendUint64(nil, uint64(t.Unix())^1<<63)
	return binary.BigEndian.AppendUint32(key, uint32(t.Nanosecond()))
}

func (t Task) queueKey() []byte { return append(dueKey(t.Due), t.ID[:]...) }

func (f fileID) key() []byte { return binary.BigEndian.AppendUint64(nil, uint64(f)) }

// locationKey returns the extent's file and offset: its key in tableLocations and tableUnreadable.
func (e extent) locationKey() []byte {
	return binary.BigEndian.AppendUint64(e.file.key(), uint64(e.at.Offset))
}

// locationValue returns the value that goes with locationKey.
func (e extent) locationValue() []byte { return append(e.id[:], byte(e.kind)) }

func (e extent) key() []byte {
	return append(blobKey(e.id, tagExtent, byte(e.kind)), e.locationKey()...)
}
