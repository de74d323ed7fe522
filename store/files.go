package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/kv"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// fileID numbers payload files from 1. No number is used twice.
type fileID uint64

func (f fileID) name() string { return fmt.Sprintf("%010d.db", uint64(f)) }

func (s *Store) payloadDir() string         { return filepath.Join(s.dir, payloadName) }
func (s *Store) path(f fileID) string       { return filepath.Join(s.dir, payloadName, f.name()) }
func (s *Store) seed(f fileID) payload.Seed { return payload.NewSeed(s.salt, uint64(f)) }

// listFiles returns the payload files on disk.
func (s *Store) listFiles() (map[fileID]bool, error) {
	entries, err := os.ReadDir(s.payloadDir())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	files := make(map[fileID]bool, len(entries))
	for _, entry := range entries {
		n, err := strconv.ParseUint(strings.TrimSuffix(entry.Name(), ".db"), 10, 64)
		if err == nil && fileID(n).name() == entry.Name() {
			files[fileID(n)] = true
		}
	}
	return files, nil
}

// sizeOnDisk returns a file's size, which is 0 if it is missing.
func (s *Store) sizeOnDisk(f fileID) (int64, error) {
	info, err := os.Stat(s.path(f))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (s *Store) missing(id fileID) bool {
	_, err := os.Stat(s.path(id))
	return errors.Is(err, fs.ErrNotExist)
}

// fileRecord is what the index knows of a payload file. It exists before the
// file does and until the file is gone.
type fileRecord struct {
	size    int64 // on disk
	written int64 // bytes of extents ever put in it
	live    int64 // those that the index points at
}

func (f fileRecord) dead() int64 { return f.written - f.live }

// sparse reports whether the file is worth compacting or deleting.
func (f fileRecord) sparse() bool { return f.live == 0 || f.dead() > f.live }

func (t *Tx) file(id fileID) (fileRecord, bool) {
	value := t.kv.Get(tableFiles, id.key())
	if value == nil {
		return fileRecord{}, false
	}
	f, err := parseFile(value)
	t.kv.Fail(err)
	return f, err == nil
}

// fileIDs returns the files that are keys of a table.
func (t *Tx) fileIDs(table kv.Table) []fileID {
	var ids []fileID
	for key := range t.kv.Scan(table, nil) {
		p := parser{rest: key}
		ids = append(ids, fileID(p.fixed64()))
		t.kv.Fail(p.end("file list"))
	}
	return ids
}

func (t *Tx) addFile(id fileID) {
	t.kv.Put(tableFiles, id.key(), fileRecord{}.encode())
	t.kv.Put(tableUnsettled, id.key(), nil)
	t.kv.Put(tableSparse, id.key(), nil)
}

// changeFile edits a file's record, and keeps the totals and tableSparse in step.
func (t *Tx) changeFile(id fileID, edit func(*fileRecord)) {
	old, ok := t.file(id)
	if !ok {
		t.kv.Fail(boltfile.Damagedf("payload file %s has no record", id.name()))
		return
	}
	f := old
	if edit(&f); f == old {
		return
	}
	t.kv.Put(tableFiles, id.key(), f.encode())
	t.count(totals{live: f.live - old.live, size: f.size - old.size})
	if f.sparse() && !old.sparse() {
		t.kv.Put(tableSparse, id.key(), nil)
	} else if old.sparse() && !f.sparse() {
		t.kv.Delete(tableSparse, id.key())
	}
}

// deleteFile removes the record of a file with nothing live.
func (t *Tx) deleteFile(id fileID) {
	t.changeFile(id, func(f *fileRecord) { f.size = 0 })
	for _, table := range []kv.Table{tableFiles, tableUnsettled, tableSparse} {
		t.kv.Delete(table, id.key())
	}
}

// settle brings the records of files that are no longer written up to date with
// the disk. What a crash or a failed write left in them counts as dead.
func (s *Store) settle(t *Tx) error {
	for _, id := range t.fileIDs(tableUnsettled) {
		if f, _ := t.file(id); s.pins.has(id) || f.live > 0 && s.missing(id) {
			continue // a missing file is for the audit
		}
		size, err := s.sizeOnDisk(id)
		if err != nil {
			continue // Scrub and Reclaim report such a file
		}
		t.changeFile(id, func(f *fileRecord) { f.size, f.written = size, f.written+max(size-f.size, 0) })
		t.kv.Delete(tableUnsettled, id.key())
	}
	return nil
}

// recoverFiles is settle after a possible crash, which may also have come
// between deleting a dead file and deleting its record.
func (s *Store) recoverFiles(t *Tx) error {
	for _, id := range t.fileIDs(tableSparse) {
		if f, _ := t.file(id); f.live == 0 && s.missing(id) {
			t.deleteFile(id)
		}
	}
	return s.settle(t)
}

// pins marks the files that may still gain extents: the one that each lane is
// writing, and those with a run that awaits its index commit. A file that has
// lost its last pin never gets another.
type pins struct {
	mu    sync.Mutex // guards count
	count map[fileID]int
}

func (p *pins) add(id fileID, n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count == nil {
		p.count = map[fileID]int{}
	}
	if p.count[id] += n; p.count[id] == 0 {
		delete(p.count, id)
	}
}

func (p *pins) has(id fileID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.count[id] > 0
}
