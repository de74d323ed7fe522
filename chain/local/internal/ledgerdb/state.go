package ledgerdb

import (
	"crypto/sha3"
	"encoding/binary"
	"errors"
	"iter"

	"go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// lattice is a hash of a set of records that can be updated one record at a time (LtHash). Each record is
// hashed to 1024 16-bit lanes, and those are summed lane by lane. So every header can carry a digest of the
// whole state, at a cost that does not depend on the state's size.
type lattice [2048]byte

// add adds a record with sign 1, and takes it out with sign -1.
func (l *lattice) add(key, value []byte, sign int) {
	var lanes lattice
	h := sha3.NewSHAKE128()
	_, _ = h.Write(binary.BigEndian.AppendUint64(nil, uint64(len(key))))
	_, _ = h.Write(key)
	_, _ = h.Write(value)
	_, _ = h.Read(lanes[:])
	for i := 0; i < len(l); i += 2 {
		binary.LittleEndian.PutUint16(l[i:], binary.LittleEndian.Uint16(l[i:])+uint16(sign)*binary.LittleEndian.Uint16(lanes[i:]))
	}
}

const maxUnhashed = 1024

// state implements rules.Store on a bucket, and keeps the state's hash and size up to date.
type state struct {
	bucket *bbolt.Bucket
	// lattice lacks the records in unhashed, so that one which every transaction of an entry changes is hashed once.
	lattice  lattice
	unhashed map[string][]byte
	size     uint64
	// err joins the errors of failed writes, which saveMeta returns so that nothing is committed.
	err error
}

func (s *state) Get(key []byte) []byte { return s.bucket.Get(key) }

func (s *state) From(start []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		c := s.bucket.Cursor()
		for key, value := c.Seek(start); key != nil && yield(key, value); {
			key, value = c.Next()
		}
	}
}

func (s *state) Put(key, value []byte) {
	s.forget(key)
	if len(s.unhashed) == maxUnhashed {
		s.sum()
	}
	if s.unhashed == nil {
		s.unhashed = map[string][]byte{}
	}
	s.unhashed[string(key)] = value
	s.size += uint64(len(key) + len(value))
	s.err = errors.Join(s.err, s.bucket.Put(key, value))
}

func (s *state) Delete(key []byte) {
	s.forget(key)
	s.err = errors.Join(s.err, s.bucket.Delete(key))
}

func (s *state) forget(key []byte) {
	if value, ok := s.unhashed[string(key)]; ok {
		delete(s.unhashed, string(key))
		s.size -= uint64(len(key) + len(value))
	} else if old := s.bucket.Get(key); old != nil {
		s.lattice.add(key, old, -1)
		s.size -= uint64(len(key) + len(old))
	}
}

// sum returns the lattice of all records.
func (s *state) sum() []byte {
	for key, value := range s.unhashed {
		s.lattice.add([]byte(key), value, 1)
	}
	clear(s.unhashed)
	return s.lattice[:]
}

func (s *state) digest() []byte {
	digest := rules.Hash("state", s.sum())
	return digest[:]
}
