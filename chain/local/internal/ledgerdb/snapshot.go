package ledgerdb

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

const (
	dumpPrefix  = "ledger.snapshot-"
	pageRecords = 1024
	// Up to maxLingering Dumps whose transfer broke off stay for lingerTime, so that their readers can resume.
	maxLingering, lingerTime = 2, 30 * time.Minute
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
	// marks has every pageRecords-th record's place in the file.
	marks []mark
}

type mark struct {
	key    []byte
	offset int64
}

// lingering counts as one reader of its Dump.
type lingering struct {
	dump  *Dump
	timer *time.Timer
}

// DumpFor returns the lingering Dump with that state digest if there is one, and otherwise the newest state.
func (d *DB) DumpFor(digest []byte) (*Dump, error) {
	if dump := d.takeLingering(func(l *lingering) bool { return bytes.Equal(l.dump.Header.StateDigest, digest) }); dump != nil {
		return dump, nil
	}
	return d.Dump(d.Tip().Height())
}

// Linger keeps the dump for a while after its Release.
func (s *Dump) Linger() {
	d, l := s.db, &lingering{dump: s}
	d.dumpMu.Lock()
	s.readers++
	l.timer = time.AfterFunc(lingerTime, func() { d.endLingering(func(other *lingering) bool { return other == l }) })
	d.lingering = append(d.lingering, l)
	d.dumpMu.Unlock()
	d.endLingering(func(*lingering) bool { return len(d.lingering) > maxLingering })
}

// takeLingering makes the caller the reader in place of the oldest that matches. It calls match under dumpMu.
func (d *DB) takeLingering(match func(*lingering) bool) *Dump {
	d.dumpMu.Lock()
	defer d.dumpMu.Unlock()
	i := slices.IndexFunc(d.lingering, match)
	if i < 0 {
		return nil
	}
	l := d.lingering[i]
	l.timer.Stop()
	d.lingering = slices.Delete(d.lingering, i, i+1)
	return l.dump
}

func (d *DB) endLingering(match func(*lingering) bool) {
	for dump := d.takeLingering(match); dump != nil; dump = d.takeLingering(match) {
		dump.Release()
	}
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
		w, count := bufio.NewWriter(s.file), 0
		for key, value := range state.From([]byte{0}) {
			if count++; count%pageRecords == 0 {
				s.marks = append(s.marks, mark{slices.Clone(key), s.size})
			}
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
func (s *Dump) Pages() iter.Seq2[[]*pb.Record, error] { return s.PagesAfter(nil) }

// PagesAfter is Pages without the records up to a key.
func (s *Dump) PagesAfter(after []byte) iter.Seq2[[]*pb.Record, error] {
	var start int64
	if i, _ := slices.BinarySearchFunc(s.marks, after, func(m mark, key []byte) int { return bytes.Compare(m.key, key) }); i > 0 {
		start = s.marks[i-1].offset
	}
	return func(yield func([]*pb.Record, error) bool) {
		r := bufio.NewReader(io.NewSectionReader(s.file, start, s.size-start))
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
			if bytes.Compare(record.Key, after) <= 0 {
				continue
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
