package store

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// maxRun bounds an extent and a payload commit, which bbolt copies whole into
// memory. Only a single sliver may exceed it.
const maxRun = 8 << 20

func (s *Store) runLimit() int64 { return min(maxRun, s.options.FileSize) }

// Small writes have their own lane, so that they do not queue behind large ones. Large writes have
// two, so that one prepares a run while the other waits for the disk. Compaction writes to laneOld,
// which keeps long-lived data apart from new data.
const (
	laneSmall = iota
	laneLargeA
	laneLargeB
	laneOld
	laneCount
)

// lane writes a series of payload files, one at a time. It never reopens a file, neither after an
// error nor after a restart.
type lane struct {
	mu     sync.Mutex // guards writer and changes of file, and is held while a run is written
	writer *payload.Writer
	file   atomic.Uint64 // the fileID of writer, or 0
	// suspect is the fileID of a file in which a read found damage. The lane appends no more to it.
	suspect atomic.Uint64
}

// draft is an extent that is about to be written, with its bytes.
type draft struct {
	entry
	parts [][]byte
}

// run is a payload commit that the index does not know yet. It pins its file.
type run struct {
	file   fileID
	pieces pieceRange
	// The file's size and bytes written after this run. They are totals and not increments, because
	// runs may be indexed out of order, or never.
	size, written int64
}

func draftBytes(drafts []*draft) (size int64) {
	for _, d := range drafts {
		size += d.bytes(d.written)
	}
	return size
}

// packRuns divides drafts into groups that each fit in one run.
func (s *Store) packRuns(drafts []*draft) (packs [][]*draft) {
	var size int64
	for _, d := range drafts {
		more := d.bytes(d.written)
		if size += more; packs == nil || size > s.runLimit() {
			packs, size = append(packs, nil), more
		}
		packs[len(packs)-1] = append(packs[len(packs)-1], d)
	}
	return packs
}

// appendDrafts writes drafts to the lane and sets their file and address. Whether or not it fails,
// the caller passes the results to indexRuns.
func (s *Store) appendDrafts(l *lane, drafts []*draft) (runs []run, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, pack := range s.packRuns(drafts) {
		r, err := s.appendRun(l, pack)
		if err != nil {
			s.closeFile(l)
			return runs, fmt.Errorf("cannot write to %s: %w", s.payloadDir(), err)
		}
		runs = append(runs, r)
	}
	return runs, nil
}

func (s *Store) appendRun(l *lane, drafts []*draft) (run, error) {
	if err := s.prepare(l, draftBytes(drafts)); err != nil {
		return run{}, err
	}
	var parts [][]byte
	for _, d := range drafts {
		parts = append(parts, d.parts...)
	}
	if err := failpoint.Hit(s.dir, failPayloadCommit); err != nil {
		return run{}, err
	}
	first := l.writer.Pieces()
	at, err := l.writer.Append(s.describeRun(drafts), parts)
	if err != nil {
		return run{}, notIndexDamage(err)
	}
	if err := failpoint.Hit(s.dir, failPayloadSynced); err != nil {
		return run{}, err
	}
	id := fileID(l.file.Load())
	for _, d := range drafts {
		d.file, d.at = id, at
		at = at.Plus(d.bytes(d.written))
	}
	s.pins.add(id, 1)
	return run{id, pieceRange{first, l.writer.Pieces()}, l.writer.Size(), l.writer.Appended()}, nil
}

// prepare makes sure that the lane has an undamaged file with room for size bytes.
func (s *Store) prepare(l *lane, size int64) error {
	if l.writer != nil {
		id := l.file.Load()
		if l.writer.Size()+size <= s.options.FileSize && l.suspect.Load() != id {
			err := l.writer.Check()
			if err == nil {
				return nil
			}
			log.Warnw("the payload file being written is damaged or gone; going on in a new one", "file", s.path(fileID(id)), "err", err)
			defer s.calls.Go(func() { s.verifyFile(fileID(id)) })
		}
		s.closeFile(l)
	}
	if err := disk.MakeDir(s.payloadDir()); err != nil {
		return err
	}
	seed := payload.NewSeed()
	id, missing, err := s.recordNewFile(seed)
	if err != nil {
		return err
	}
	l.file.Store(uint64(id))
	if err := failpoint.Hit(s.dir, failPayloadCreate); err != nil {
		return err
	}
	if l.writer, err = payload.Create(s.defaultPath(id), seed, max(s.options.FileSize, size)); err != nil {
		return err
	}
	if missing {
		s.linkOutside(id)
	}
	if err := failpoint.Hit(s.dir, failPayloadDirSync); err != nil {
		return err
	}
	return disk.SyncDir(s.payloadDir())
}

// recordNewFile records a new file in the index, and pins it. missing is the result of
// folderMissing.
func (s *Store) recordNewFile(seed payload.Seed) (id fileID, missing bool, err error) {
	s.numbering.Lock()
	defer s.numbering.Unlock()
	files, err := listFiles(s.dir)
	if err != nil {
		return 0, false, err
	}
	err = s.update(func(t *Tx) error {
		// The number must be unused, and a restored or rebuilt index may not know the highest. So
		// go past the files on disk and, if the folder is missing, use the time, which exceeds its
		// numbers.
		last := t.totals().lastFile
		id = last + 1
		for present := range files {
			id = max(id, present+1)
		}
		if missing = s.folderMissing(t, files); missing {
			id = max(id, fileID(max(time.Now().Unix(), 0)))
		}
		s.pins.add(id, 1)
		s.createdFiles.Store(id, nil)
		t.count(totals{lastFile: id - last})
		t.addFile(id, fileRecord{seed: seed})
		return s.settle(t)
	})
	if err != nil && id != 0 {
		s.createdFiles.Delete(id)
		s.pins.add(id, -1)
	}
	return id, missing, err
}

// closeFile ends the lane's current file. The caller holds l.mu.
func (s *Store) closeFile(l *lane) {
	id := fileID(l.file.Swap(0))
	if l.writer != nil {
		if err := l.writer.Close(); err != nil {
			log.Warnw("cannot close a payload file; what was written to it is on disk", "file", s.path(id), "err", err)
		}
		l.writer = nil
	}
	if id != 0 {
		s.pins.add(id, -1)
	}
}

// stopWriting closes a file if a lane is still writing it.
func (s *Store) stopWriting(id fileID) {
	if l := s.writing(id); l != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		if fileID(l.file.Load()) == id {
			s.closeFile(l)
		}
	}
}

// writing returns the lane that is writing a file, or nil.
func (s *Store) writing(id fileID) *lane {
	for i := range s.lanes {
		if l := &s.lanes[i]; fileID(l.file.Load()) == id {
			return l
		}
	}
	return nil
}

// indexRuns finishes what appendDrafts began, and unpins the runs. If err, the result of
// appendDrafts, is nil, it commits index, which adds the runs' extents to the index. The bytes that
// index leaves out are dead, and after any failure all the runs' bytes are.
func (s *Store) indexRuns(runs []run, err error, index func(*Tx)) error {
	if err == nil {
		err = s.update(func(t *Tx) error {
			for _, r := range runs {
				t.changeFile(r.file, func(f *fileRecord) {
					f.size, f.written, f.known = max(f.size, r.size), max(f.written, r.written), f.known.with(r.pieces)
				})
			}
			index(t)
			return nil
		})
	}
	for _, r := range runs {
		s.pins.add(r.file, -1)
	}
	if err != nil {
		for _, r := range runs {
			s.stopWriting(r.file) // so that settle can count the runs as dead
		}
		_ = s.update(s.settle) // if this fails, the next Reclaim does it
	}
	return err
}
