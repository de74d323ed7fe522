package rules

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// Reader reads the state: records in key order.
type Reader interface {
	// Get returns nil if there is no such record.
	Get(key []byte) []byte
	// From yields the records whose keys are start or later.
	From(start []byte) iter.Seq2[[]byte, []byte]
}

// Store changes the state. Its methods return no errors: after a failed write, ledgerdb abandons the whole entry.
type Store interface {
	Reader
	Put(key, value []byte)
	Delete(key []byte)
}

// table is the first byte of a record's key. Each comment below reads "rest of the key: value".
type table byte

const (
	tableAllowed     table = 'a' // account: the height from which it may write
	tableOwnedBlob   table = 'b' // owner, blob ID, object ID: present
	tableCommittee   table = 'c' // epoch: Committee
	tableExpiry      table = 'e' // end epoch, ID of an object that is not kept: present
	tableInvalid     table = 'i' // blob ID: Invalid
	tableKept        table = 'k' // blob ID, ID of a kept object: present
	tableAttributes  table = 'm' // ID of a blob object that has some: Attributes
	tableNode        table = 'n' // node ID: Node
	tableObject      table = 'o' // object ID: Object
	tablePending     table = 'p' // owner or registrant, ID of an uncertified blob object: present
	tableResult      table = 'r' // anchor, digest: Result
	tableSystem      table = 's' // System
	tableUsage       table = 'u' // Usage
	tableReservation table = 'v' // owner, ID of an unused reservation: present
	tableRevoked     table = 'x' // account: present
)

var present = []byte{1}

func (t table) key(parts ...[]byte) []byte {
	return append([]byte{byte(t)}, slices.Concat(parts...)...)
}

func be32(v uint32) []byte { return binary.BigEndian.AppendUint32(nil, v) }

// decode panics on a damaged record. Package ledgerdb recovers, and returns ErrDamaged.
func decode(value []byte, m proto.Message) {
	if err := proto.Unmarshal(value, m); err != nil {
		panic(fmt.Errorf("damaged record: %w", err))
	}
}

func load(r Reader, key []byte, m proto.Message) bool {
	value := r.Get(key)
	decode(value, m)
	return value != nil
}

// keysBelow returns up to limit of a table's keys that sort before bound.
func keysBelow(r Reader, t table, bound []byte, limit int) (keys [][]byte) {
	end := t.key(bound)
	for key := range r.From(t.key()) {
		if len(keys) == limit || bytes.Compare(key, end) >= 0 {
			break
		}
		keys = append(keys, slices.Clone(key))
	}
	return keys
}

// indexKeys returns the keys of an object's index records.
func indexKeys(o *pb.Object) [][]byte {
	keys := [][]byte{tableExpiry.key(be32(o.Storage.End), o.Id)}
	if isKept(o) {
		keys[0] = tableKept.key(o.Blob.BlobId, o.Id)
	}
	if o.Blob == nil {
		return append(keys, tableReservation.key(o.Owner, o.Id))
	}
	if o.Blob.CertifiedEpoch == 0 {
		keys = append(keys, tablePending.key(o.Owner, o.Id))
	}
	if len(o.Blob.Registrant) > 0 {
		keys = append(keys, tablePending.key(o.Blob.Registrant, o.Id))
	}
	return append(keys, tableOwnedBlob.key(o.Owner, o.Blob.BlobId, o.Id))
}

func putObject(s Store, o *pb.Object) {
	s.Put(tableObject.key(o.Id), Encode(o))
	for _, key := range indexKeys(o) {
		s.Put(key, present)
	}
}

func dropObject(s Store, o *pb.Object) {
	s.Delete(tableObject.key(o.Id))
	for _, key := range indexKeys(o) {
		s.Delete(key)
	}
}

// GetObject returns a blob object or a reservation.
func GetObject(r Reader, id []byte) (*pb.Object, error) {
	var o pb.Object
	if !areIDs(id) || !load(r, tableObject.key(id), &o) {
		return nil, fmt.Errorf("%w: 0x%.32x was never made, or was deleted, or expired over %d epochs ago", chain.ErrNoObject, id, listExpiredFor)
	}
	if isKept(&o) {
		var system pb.System
		load(r, tableSystem.key(), &system)
		renew(&o, system.Epoch)
	}
	return &o, nil
}

// indexed returns the object whose ID ends an index key.
func indexed(r Reader, key []byte) *pb.Object {
	o, err := GetObject(r, key[len(key)-len(chain.ObjectID{}):])
	if err != nil {
		panic(fmt.Errorf("damaged index: %w", err))
	}
	return o
}

// List returns up to limit of the objects asked for, and where the next page
// starts if there is one.
func List(r Reader, q *pb.List, limit int) (objects []*pb.Object, more []byte, err error) {
	if q.Ending != 0 {
		objects, more = listEnding(r, q.Ending, q.After, limit)
		return objects, more, nil
	}
	if !q.Kept && !q.Reservations && len(q.Owner) == 0 && areIDs(q.BlobId) {
		return findBlobs(r, q.BlobId, limit), nil, nil
	}
	if !q.Kept && !areIDs(q.Owner) || (q.Kept || len(q.BlobId) != 0) && !areIDs(q.BlobId) {
		return nil, nil, fmt.Errorf("%w: an owner and a blob ID have 32 bytes", ErrMalformed)
	}
	prefix := tableOwnedBlob.key(q.Owner, q.BlobId)
	if q.Kept {
		prefix = tableKept.key(q.BlobId)
	} else if q.Reservations {
		prefix = tableReservation.key(q.Owner)
	}
	for key := range r.From(slices.Concat(prefix, q.After)) {
		rest, ok := bytes.CutPrefix(key, prefix)
		if !ok {
			break
		}
		if len(objects) == limit {
			return objects, slices.Clone(rest), nil
		}
		objects = append(objects, indexed(r, key))
	}
	return objects, nil, nil
}
