package store

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"sync"

	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/kv"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// fileRecord is what the index knows of a payload file. It is committed before the file is created,
// and deleted after the file is.
type fileRecord struct {
	size    int64 // on disk
	written int64 // bytes of extents ever put in it
	live    int64 // those that the index points at
	seed    payload.Seed
	// needsContents marks a version 1 file whose table of contents may not have been written yet.
	needsContents bool
	// known is the pieces of the runs that the index has processed. Bytes in them that no extent
	// names are dead. Other runs may hold anything, so they keep the file from being deleted.
	known pieces
}

func (f fileRecord) dead() int64 { return f.written - f.live }

// sparse reports whether the file is worth compacting or deleting.
func (f fileRecord) sparse() bool { return f.live == 0 || f.dead() > f.live }

func (t *Tx) file(id fileID) (fileRecord, bool) {
	salted := func(id fileID) payload.Seed { return payload.SaltedSeed(t.kv.Get(tableMeta, keySalt), uint64(id)) }
	return lookUp(t.kv, tableFiles, id.key(), func(value []byte) (fileRecord, error) { return parseFile(id, value, salted) })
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

func (t *Tx) addFile(id fileID, f fileRecord) {
	t.kv.Put(tableFiles, id.key(), f.encode())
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
	edit(&f)
	value := f.encode()
	if bytes.Equal(value, old.encode()) {
		return
	}
	t.kv.Put(tableFiles, id.key(), value)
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

// settleFile records the size of a file that will not grow any more.
func (t *Tx) settleFile(id fileID, size int64) {
	t.changeFile(id, func(f *fileRecord) {
		if f.live == 0 || size > f.size { // never lower the size of a live file: it reveals truncation
			f.size = size
		}
	})
	if t.kv.Get(tableUnsettled, id.key()) != nil {
		t.kv.Delete(tableUnsettled, id.key())
	}
}

// created reports whether this Store made the file, and so knows all its runs.
func (s *Store) created(id fileID) bool {
	_, ok := s.createdFiles.Load(id)
	return ok
}

// settle records the final size of each file that this Store has finished writing. What a failed
// write left in such a file counts as dead.
func (s *Store) settle(t *Tx) error {
	for _, id := range t.fileIDs(tableUnsettled) {
		if !s.created(id) || s.pins.has(id) {
			continue
		}
		var size int64
		info, err := os.Stat(s.path(id))
		if err == nil {
			size = info.Size()
		} else if f, _ := t.file(id); f.live > 0 || !errors.Is(err, fs.ErrNotExist) {
			continue
		}
		t.changeFile(id, func(f *fileRecord) { f.written, f.known = f.written+max(size-f.size, 0), allPieces })
		t.settleFile(id, size)
	}
	return nil
}

// forgetMissing removes the records of files that have nothing live and are not on disk, as after a
// crash between deleting a file and deleting its record. If such a file returns, it is adopted.
func (t *Tx) forgetMissing(files filePaths) {
	for _, id := range t.fileIDs(tableSparse) {
		if f, _ := t.file(id); f.live == 0 && len(files[id]) == 0 {
			t.deleteFile(id)
		}
	}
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
