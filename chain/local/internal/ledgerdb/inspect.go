package ledgerdb

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/boltmap"
)

const (
	lockTimeout = 200 * time.Millisecond
	// smallState is the largest state that is read and hashed at any depth.
	smallState = 16 << 20
)

// depth is how much of a file is checked.
type depth int

const (
	// quick leaves out the records of a large state; see DB.finishCheck.
	quick depth = iota
	// whole reads every record.
	whole
	// thorough also hashes a large state, and verifies the log's entries, which this node needs only to serve others.
	thorough
)

// Inspect checks all of a replica that is not open, and changes nothing. The DB that it returns is closed, so
// only Tip, Network and Rivals work. Tip is nil if there is no ledger yet.
func Inspect(dir string) (*DB, error) {
	path, d := filepath.Join(dir, FileName), &DB{dir: dir}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return d, nil
	case err != nil:
		return nil, err
	case info.Size() == 0:
		return nil, withPath(path, fmt.Errorf("%w: it is empty", ErrDamaged))
	}
	err = readOnly(path, false, func(tx *bbolt.Tx) error { return d.check(tx, info.Size(), thorough) })
	if err == nil {
		err = readOnly(path, true, func(*bbolt.Tx) error { return nil })
	}
	return d, withPath(path, err)
}

// checkBeforeOpen checks the file read-only, so that bbolt never writes to a damaged file or reads past the
// end of a truncated one.
func checkBeforeOpen(path string, depth depth) error {
	info, err := os.Stat(path)
	if err != nil || info.Size() == 0 {
		return nil // bbolt creates it, or says why not
	}
	return readOnly(path, false, func(tx *bbolt.Tx) error { return new(DB).check(tx, info.Size(), depth) })
}

func readOnly(path string, loadFreelist bool, f func(*bbolt.Tx) error) error {
	return catchDamage(func() error {
		db, err := boltmap.Open(path, bbolt.Options{ReadOnly: true, Timeout: lockTimeout, PreLoadFreelist: loadFreelist})
		if errors.Is(err, boltmap.ErrMalformed) {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		} else if err != nil {
			return err
		}
		defer func() { _ = db.Close() }() // nothing was written
		return db.View(f)
	})
}

func withPath(path string, err error) error {
	switch {
	case err == nil, errors.Is(err, boltmap.ErrTooLarge):
		return err
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s is in use by another process: stop that, or use another --data-dir", path)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// check loads the replica from a file of that size, and checks it.
func (d *DB) check(tx *bbolt.Tx, size int64, depth depth) error {
	if size < tx.Size() {
		return fmt.Errorf("%w: it is cut short, at %d of %d bytes", ErrDamaged, size, tx.Size())
	}
	if err := d.load(tx); err != nil {
		return err
	}
	if d.Tip() == nil {
		if tx.Bucket(bucketMeta) != nil || tx.Bucket(bucketLog) != nil {
			return fmt.Errorf("%w: it does not say which network it is of", ErrDamaged)
		}
		return nil
	}
	meta, tip := readMeta(tx), d.Tip().Header
	if err := d.checkState(tx, meta, tip, depth); err != nil {
		return err
	}
	if depth != thorough {
		return errors.Join(eachRecord(tx.Bucket(bucketLog), nil), eachRecord(tx.Bucket(bucketEvents), nil))
	}
	return d.checkLog(tx, meta, tip)
}

// eachRecord checks that each record of a bucket can be found by its key, and passes it to visit, which may be nil.
func eachRecord(b *bbolt.Bucket, visit func(key, value []byte) error) error {
	return b.ForEach(func(key, value []byte) error {
		if b.Get(key) == nil {
			return fmt.Errorf("%w: a record is out of place", ErrDamaged)
		}
		if visit == nil {
			return nil
		}
		return visit(key, value)
	})
}

func (d *DB) checkState(tx *bbolt.Tx, meta *pb.Meta, tip rules.Header, depth depth) (err error) {
	stored, found := openState(tx, meta), &state{}
	intact := stored.bucket != nil && stored.size == tip.StateBytes && bytes.Equal(stored.digest(), tip.StateDigest)
	if hash := depth == thorough || tip.StateBytes <= smallState; intact && (hash || depth == whole) {
		err = eachRecord(stored.bucket, func(key, value []byte) error {
			if found.size += uint64(len(key) + len(value)); hash {
				found.lattice.add(key, value, 1)
			}
			if d.closing.Load() {
				return errClosing
			}
			return nil
		})
		intact = found.size == tip.StateBytes && (!hash || found.lattice == stored.lattice)
	}
	if err == nil && !intact {
		err = fmt.Errorf("%w: its records are not those that the voters signed at entry %d", ErrDamaged, tip.Height)
	}
	return err
}

func (d *DB) checkLog(tx *bbolt.Tx, meta *pb.Meta, tip rules.Header) error {
	next := meta.First
	err := eachRecord(tx.Bucket(bucketLog), func(key, value []byte) error {
		entry, err := d.net.ParseEntry(value)
		if err != nil || entry.Header.Height != next || !bytes.Equal(key, heightKey(next)) {
			return fmt.Errorf("%w: log entry %d is not as the voters signed it", ErrDamaged, next)
		}
		next++
		return nil
	})
	if err != nil {
		return err
	}
	if next != tip.Height+1 {
		return fmt.Errorf("%w: its log ends before entry %d", ErrDamaged, next)
	}
	return eachRecord(tx.Bucket(bucketEvents), func(_, value []byte) error {
		var stored pb.Events
		err := proto.Unmarshal(value, &stored)
		if err == nil {
			_, err = d.net.ParseEvents(nil, stored.Events...)
		}
		if err != nil {
			return fmt.Errorf("%w: the events of an entry: %w", ErrDamaged, err)
		}
		return nil
	})
}
