package ledgerdb

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

const (
	dumpPrefix  = "ledger.snapshot-"
	pageRecords = 1024
	// installBytes is how much of a snapshot goes into one commit.
	installBytes = 4 << 20
)

// Dump is the state at one height, copied to a temporary file so that a slow
// reader holds no transaction open.
type Dump struct {
	Header rules.Header
	// Epoch is the event that began the epoch.
	Epoch *pb.Event

	db      *DB
	file    *os.File
	size    int64
	readers int // guarded by db.dumpMu
}

// Dump returns the state at height least or later. It shares the current Dump if that is new enough. Each
// caller must Release the result.
func (d *DB) Dump(least uint64) (*Dump, error) {
	d.dumpMu.Lock()
	defer d.dumpMu.Unlock()
	if d.dump == nil || d.dump.Header.Height < least {
		file, err := os.CreateTemp(d.dir, dumpPrefix)
		if err != nil {
			return nil, err
		}
		dump := &Dump{db: d, file: file}
		if err := dump.fill(); err != nil {
			dump.remove()
			return nil, err
		}
		d.dump = dump
	}
	d.dump.readers++
	return d.dump, nil
}

func (s *Dump) fill() error {
	// Begin between two commits: during one, a read transaction could see changes that are not yet on disk.
	s.db.writeMu.Lock()
	tx, err := s.db.bolt.Begin(false)
	s.db.writeMu.Unlock()
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	return catchDamage(func() error {
		meta := readMeta(tx)
		state := openState(tx, meta)
		if s.Header, err = s.db.storedHeader(meta); err != nil {
			return err
		}
		s.Epoch = rules.EpochEvent(state)
		w := bufio.NewWriter(s.file)
		for key, value := range state.From([]byte{0}) {
			n, err := protodelim.MarshalTo(w, &pb.Record{Key: key, Value: value})
			if err != nil {
				return err
			}
			s.size += int64(n)
		}
		return w.Flush()
	})
}

// Pages yields the records in key order.
func (s *Dump) Pages() iter.Seq2[[]*pb.Record, error] {
	return func(yield func([]*pb.Record, error) bool) {
		r := bufio.NewReader(io.NewSectionReader(s.file, 0, s.size))
		var page []*pb.Record
		for size := 0; ; {
			record := &pb.Record{}
			if err := protodelim.UnmarshalFrom(r, record); errors.Is(err, io.EOF) {
				yield(page, nil)
				return
			} else if err != nil {
				yield(nil, err)
				return
			}
			if size >= pageBytes || len(page) == pageRecords {
				if !yield(page, nil) {
					return
				}
				page, size = nil, 0
			}
			page, size = append(page, record), size+len(record.Value)
		}
	}
}

// Release ends the caller's use of the dump.
func (s *Dump) Release() {
	s.db.dumpMu.Lock()
	defer s.db.dumpMu.Unlock()
	if s.readers--; s.readers == 0 {
		s.remove()
		if s.db.dump == s {
			s.db.dump = nil
		}
	}
}

func (s *Dump) remove() {
	_ = s.file.Close()
	_ = os.Remove(s.file.Name())
}

// removeDumps deletes the files of Dumps that a crash left behind.
func removeDumps(dir string) {
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if strings.HasPrefix(file.Name(), dumpPrefix) {
			_ = os.Remove(filepath.Join(dir, file.Name()))
		}
	}
}

// Install replaces the state with a snapshot, reading pages from next until they have the size that header
// gives. It changes nothing unless they match the header's digest, nor if the replica has meanwhile reached that height.
func (d *DB) Install(header rules.Header, next func() ([]*pb.Record, error)) error {
	if err := header.CheckRules(); err != nil {
		return err
	}
	d.installMu.Lock()
	defer d.installMu.Unlock()
	staged, err := d.stage(header.StateBytes, next)
	if err != nil {
		return err
	}
	if staged.size != header.StateBytes || !bytes.Equal(staged.digest(), header.StateDigest) {
		return fmt.Errorf("the snapshot is not the state that was signed at height %d", header.Height)
	}
	return d.write(func(w *writer) error {
		if header.Height <= w.last.Height {
			return nil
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
		staged.bucket = w.tx.Bucket(bucketState[w.meta.SecondBucket])
		w.state, w.last = staged, header
		d.machine = rules.Load(d.net, staged)
		return nil
	})
}

// stage writes about size bytes of records to the state bucket that is not in use.
func (d *DB) stage(size uint64, next func() ([]*pb.Record, error)) (*state, error) {
	staged := &state{}
	var lastKey []byte
	for received := uint64(0); received < size; {
		var batch []*pb.Record
		for end := min(size, received+installBytes); received < end && len(batch) < 64*pageRecords; {
			page, err := next()
			if err != nil {
				return nil, err
			}
			if len(page) == 0 {
				return nil, errors.New("the snapshot has an empty page")
			}
			for _, record := range page {
				// A repeated key could cancel out in the hash, and an empty value reads as absent.
				if bytes.Compare(record.Key, lastKey) <= 0 || len(record.Value) == 0 {
					return nil, errors.New("the snapshot has a record that is empty or out of order")
				}
				lastKey = record.Key
				received += uint64(len(record.Key) + len(record.Value))
			}
			batch = append(batch, page...)
		}
		before := *staged
		err := d.bolt.Commit(func() error {
			*staged = before
			staged.unhashed = maps.Clone(before.unhashed)
			return catchDamage(func() error { return d.bolt.Update(func(tx *bbolt.Tx) error { return stageBatch(tx, staged, batch) }) })
		})
		if err != nil {
			return nil, err
		}
	}
	return staged, nil
}

func stageBatch(tx *bbolt.Tx, staged *state, batch []*pb.Record) error {
	name := bucketState[!readMeta(tx).SecondBucket]
	if staged.size == 0 {
		if err := emptyBucket(tx, name); err != nil {
			return err
		}
	}
	staged.bucket = tx.Bucket(name)
	staged.bucket.FillPercent = 0.9
	for _, record := range batch {
		staged.Put(record.Key, record.Value)
	}
	return staged.err
}

func emptyBucket(tx *bbolt.Tx, name []byte) error {
	if err := tx.DeleteBucket(name); err != nil && !errors.Is(err, bolterrors.ErrBucketNotFound) {
		return err
	}
	_, err := tx.CreateBucket(name)
	return err
}
