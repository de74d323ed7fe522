package kv

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"iter"

	bolt "go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// Table names a bucket.
type Table string

const sumSize = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func sum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// change is a Put, a Delete if value is nil, or a Create if key is nil.
type change struct {
	table      Table
	key, value []byte
}

// Tx is a transaction. After its first error, reads find nothing, writes do nothing, and the
// transaction ends with that error. Slices that it returns are read-only and valid until it ends;
// slices given to it must not change afterwards.
type Tx struct {
	bolt    *bolt.Tx
	buckets map[Table]*bolt.Bucket
	changes []change
	err     error
}

func newTx(tx *bolt.Tx) *Tx { return &Tx{bolt: tx, buckets: map[Table]*bolt.Bucket{}} }

// Err returns the transaction's first error.
func (t *Tx) Err() error { return t.err }

// Fail records err, unless it is nil or there is an earlier error.
func (t *Tx) Fail(err error) {
	if t.err == nil {
		t.err = err
	}
}

// Blank reports whether the file has no tables at all.
func (t *Tx) Blank() bool {
	key, _ := t.bolt.Cursor().First()
	return key == nil
}

func (t *Tx) bucket(table Table) *bolt.Bucket {
	if t.err != nil {
		return nil
	}
	b := t.buckets[table]
	if b == nil {
		if b = t.bolt.Bucket([]byte(table)); b == nil {
			t.Fail(boltfile.Damagedf("table %q is missing", table))
			return nil
		}
		b.FillPercent = 0.7
		t.buckets[table] = b
	}
	return b
}

func unseal(table Table, key, sealed []byte) ([]byte, error) {
	n := len(sealed) - sumSize
	if n < 0 || binary.BigEndian.Uint32(sealed[n:]) != sum(key, sealed[:n]) {
		return nil, boltfile.Damagedf("record %.80x of table %q fails its checksum", key, table)
	}
	return sealed[:n:n], nil
}

func (t *Tx) unseal(table Table, key, sealed []byte) []byte {
	value, err := unseal(table, key, sealed)
	t.Fail(err)
	return value
}

// Get returns the value of a key, or nil.
func (t *Tx) Get(table Table, key []byte) []byte {
	if b := t.bucket(table); b != nil {
		if sealed := b.Get(key); sealed != nil {
			return t.unseal(table, key, sealed)
		}
	}
	return nil
}

// Put sets the value of a key.
func (t *Tx) Put(table Table, key, value []byte) {
	sealed := append(make([]byte, 0, len(value)+sumSize), value...)
	t.apply(change{table, key, binary.BigEndian.AppendUint32(sealed, sum(key, value))})
}

// Delete removes a key, if it exists.
func (t *Tx) Delete(table Table, key []byte) { t.apply(change{table, bytes.Clone(key), nil}) }

// Create adds a table.
func (t *Tx) Create(table Table) { t.apply(change{table: table}) }

func (t *Tx) apply(c change) {
	switch {
	case t.err != nil:
		return
	case !t.bolt.Writable():
		t.err = berrors.ErrTxNotWritable
	case c.key == nil:
		_, t.err = t.bolt.CreateBucket([]byte(c.table))
	case t.bucket(c.table) == nil:
	case c.value == nil:
		t.err = t.bucket(c.table).Delete(c.key)
	default:
		t.err = t.bucket(c.table).Put(c.key, c.value)
	}
	t.changes = append(t.changes, c)
}

// Scan yields the records whose keys start with prefix, in order.
func (t *Tx) Scan(table Table, prefix []byte) iter.Seq2[[]byte, []byte] {
	return t.ScanFrom(table, prefix, prefix)
}

// ScanFrom is Scan without the keys below from. The loop's body may change the
// table.
func (t *Tx) ScanFrom(table Table, prefix, from []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		b := t.bucket(table)
		if b == nil {
			return
		}
		cursor := b.Cursor()
		key, sealed := cursor.Seek(from)
		for key != nil {
			// The record that ends the scan is checked too: a damaged key may
			// be all that puts it outside the prefix.
			value, changes := t.unseal(table, key, sealed), len(t.changes)
			if t.err != nil || !bytes.HasPrefix(key, prefix) || !yield(key, value) {
				return
			}
			if len(t.changes) == changes {
				key, sealed = cursor.Next()
			} else {
				key, sealed = cursor.Seek(append(bytes.Clone(key), 0))
			}
		}
	}
}

// Check has bbolt verify the structure of the whole file. It needs an Update,
// since it reads the free list.
func (t *Tx) Check() {
	for err := range t.bolt.Check() {
		t.Fail(boltfile.Damagedf("%v", err))
	}
}
