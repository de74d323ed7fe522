package ledgerdb

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

const (
	// installBytes is how much of a snapshot goes into one commit.
	installBytes = 4 << 20
	// maxResumeKey is above the length of any real key. A peer's longer one might not fit in a request.
	maxResumeKey = 1 << 10
)

// While a snapshot is incomplete, bucketStaging has its state digest under keyDigest. That is only a hint of
// what to ask for: after a restart the records are hashed again, and they must give the signed digest in the end.
var bucketStaging, keyDigest = []byte("staging"), []byte("digest-1")

var errBadSnapshot = errors.New("the snapshot is not the state that was signed")

// staging is the part of a snapshot that is in the state bucket that is not in use.
type staging struct {
	state
	// target is the digest of the whole snapshot.
	target, lastKey []byte
}

// Staged returns the state digest of a snapshot that broke off, and the key of its last record here. Both are
// nil if there is none to resume.
func (d *DB) Staged() (digest, lastKey []byte) {
	d.installMu.Lock()
	defer d.installMu.Unlock()
	if d.staging == nil {
		d.staging = d.loadStaging()
	}
	if d.staging == nil || d.noResume || len(d.staging.lastKey) > maxResumeKey {
		return nil, nil
	}
	return d.staging.target, d.staging.lastKey
}

// loadStaging returns nil if there are no staged records, or they cannot be read.
func (d *DB) loadStaging() *staging {
	s := &staging{}
	for more := true; more; { // in steps, since a long read would hold up a commit that grows the file
		more = false
		err := d.view(func(tx *bbolt.Tx) error {
			hint, records := tx.Bucket(bucketStaging), tx.Bucket(bucketState[!readMeta(tx).SecondBucket])
			if hint == nil || records == nil {
				return nil
			}
			s.target = slices.Clone(hint.Get(keyDigest))
			end := s.size + installBytes
			for key, value := range (&state{bucket: records}).From(append(s.lastKey, 0)) {
				s.lattice.add(key, value, 1)
				s.size, s.lastKey = s.size+uint64(len(key)+len(value)), slices.Clone(key)
				if more = s.size >= end; more {
					break
				}
			}
			return nil
		})
		if err != nil || s.lastKey == nil {
			return nil
		}
	}
	return s
}

// Unstage gives up the snapshot that broke off, if it is that of header.
func (d *DB) Unstage(header rules.Header) error {
	d.installMu.Lock()
	defer d.installMu.Unlock()
	if d.staging == nil || !bytes.Equal(d.staging.target, header.StateDigest) {
		return nil
	}
	return d.unstage()
}

func (d *DB) unstage() error {
	d.staging = nil
	return d.bolt.Commit(func() error { return d.update(func(tx *bbolt.Tx) error { return dropBucket(tx, bucketStaging) }) })
}

func (d *DB) update(f func(*bbolt.Tx) error) error {
	if damage := d.damage.Load(); damage != nil {
		return *damage
	}
	return catchDamage(func() error { return d.bolt.Update(f) })
}

// Install replaces the state with a snapshot, reading pages from next until they have the size that header
// gives. It changes nothing unless they match the header's digest, nor if the replica has meanwhile reached that
// height. next returns io.EOF itself when the sender has finished. If it fails in any other way, the records so
// far stay on disk; see Staged.
func (d *DB) Install(header rules.Header, next func() ([]*pb.Record, error)) error {
	d.installMu.Lock()
	defer d.installMu.Unlock()
	return d.install(header, &staging{target: header.StateDigest}, next)
}

// Resume is Install for the records after those that Staged has reported.
func (d *DB) Resume(header rules.Header, next func() ([]*pb.Record, error)) error {
	d.installMu.Lock()
	defer d.installMu.Unlock()
	if d.staging == nil || !bytes.Equal(d.staging.target, header.StateDigest) {
		return errors.New("the snapshot continues one that this replica has not begun")
	}
	err := d.install(header, d.staging, next)
	d.noResume = d.noResume || errors.Is(err, errBadSnapshot)
	return err
}

func (d *DB) install(header rules.Header, s *staging, next func() ([]*pb.Record, error)) error {
	if err := header.CheckRules(); err != nil {
		return err
	}
	err := d.stage(s, header.StateBytes, next)
	if err != nil && !errors.Is(err, errBadSnapshot) {
		return err
	}
	if err == nil && (s.size != header.StateBytes || !bytes.Equal(s.digest(), header.StateDigest)) {
		err = fmt.Errorf("%w at height %d", errBadSnapshot, header.Height)
	}
	if err != nil {
		return errors.Join(err, d.unstage())
	}
	d.staging, d.noResume = nil, false
	return d.write(func(w *writer) error {
		if err := dropBucket(w.tx, bucketStaging); err != nil || header.Height <= w.last.Height {
			return err
		}
		if w.meta.Signed {
			return ErrSigned
		}
		if err := checkFork(w.tx, w.last, header); err != nil {
			return err
		}
		if err := w.enterEra(header); err != nil {
			return err
		}
		old := bucketState[w.meta.SecondBucket]
		if err := errors.Join(emptyBucket(w.tx, old), emptyBucket(w.tx, bucketLog), emptyBucket(w.tx, bucketEvents)); err != nil {
			return err
		}
		w.meta.SecondBucket, w.meta.First, w.meta.LogBytes = !w.meta.SecondBucket, header.Height+1, 0
		staged := &s.state
		staged.bucket = w.tx.Bucket(bucketState[w.meta.SecondBucket])
		w.state, w.last = staged, header
		d.machine = rules.Load(d.net, staged)
		return nil
	})
}

// stage adds records to s until it has about size bytes.
func (d *DB) stage(s *staging, size uint64, next func() ([]*pb.Record, error)) error {
	for s.size < size {
		batch, broken := readBatch(s.lastKey, min(size-s.size, installBytes), next)
		if len(batch) == 0 {
			return broken
		}
		before := s.state
		d.staging = nil // after a failed commit only the file knows what is staged
		err := d.bolt.Commit(func() error {
			s.state = before
			s.unhashed = maps.Clone(before.unhashed)
			return d.update(func(tx *bbolt.Tx) error { return s.put(tx, batch) })
		})
		if err != nil {
			return err
		}
		if d.staging, s.lastKey = s, batch[len(batch)-1].Key; broken != nil {
			return broken
		}
	}
	return nil
}

// readBatch reads about size bytes of the records after lastKey. If next fails, it also returns those before that.
func readBatch(lastKey []byte, size uint64, next func() ([]*pb.Record, error)) (batch []*pb.Record, err error) {
	for received := uint64(0); received < size && len(batch) < 64*pageRecords; {
		page, err := next()
		if err == io.EOF { //nolint:errorlint // the error of a broken connection can wrap io.EOF
			return nil, fmt.Errorf("%w: it ends early", errBadSnapshot)
		} else if err != nil {
			return batch, err
		}
		if len(page) == 0 {
			return nil, fmt.Errorf("%w: it has an empty page", errBadSnapshot)
		}
		for _, record := range page {
			// A repeated key could cancel out in the hash, and an empty value reads as absent.
			if bytes.Compare(record.Key, lastKey) <= 0 || len(record.Value) == 0 {
				return nil, fmt.Errorf("%w: it has a record that is empty or out of order", errBadSnapshot)
			}
			lastKey = record.Key
			received += uint64(len(record.Key) + len(record.Value))
		}
		batch = append(batch, page...)
	}
	return batch, nil
}

func (s *staging) put(tx *bbolt.Tx, batch []*pb.Record) error {
	name := bucketState[!readMeta(tx).SecondBucket]
	if s.size == 0 {
		if err := errors.Join(emptyBucket(tx, name), emptyBucket(tx, bucketStaging)); err != nil {
			return err
		}
		if err := tx.Bucket(bucketStaging).Put(keyDigest, s.target); err != nil {
			return err
		}
	}
	s.bucket = tx.Bucket(name)
	s.bucket.FillPercent = 0.9
	for _, record := range batch {
		s.Put(record.Key, record.Value)
	}
	return s.err
}

func dropBucket(tx *bbolt.Tx, name []byte) error {
	if err := tx.DeleteBucket(name); !errors.Is(err, bolterrors.ErrBucketNotFound) {
		return err
	}
	return nil
}

func emptyBucket(tx *bbolt.Tx, name []byte) error {
	if err := dropBucket(tx, name); err != nil {
		return err
	}
	_, err := tx.CreateBucket(name)
	return err
}
