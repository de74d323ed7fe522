package store

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/disk"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// maxRun bounds an extent and a payload commit, which bbolt copies whole into
// memory. Only a single sliver may exceed it.
const maxRun = 8 << 20

func (s *Store) runLimit() int64 { return min(maxRun, s.options.FileSize) }

// The lanes. Small writes do not queue behind large ones; with two lanes for
// those, one prepares a run while the other waits for the disk; and data that
// has outlived a file is kept apart from new data.
const (
	laneSmall = iota
	laneLargeA
	laneLargeB
	laneOld
	laneCount
)

// lane is a succession of payload files, written one at a time. It never goes
// back to a file: not after an error, and not after a restart.
type lane struct {
	mu     sync.Mutex // guards writer and changes of file, and is held while a run is written
	writer *payload.Writer
	file   atomic.Uint64 // the fileID of writer, or 0
	// suspect is a file in which damage was found.
	suspect atomic.Uint64
}

// draft is an extent on its way to a payload file.
type draft struct {
	entry
	parts [][]byte
}

// run is a payload commit that the index does not know yet. It pins its file.
type run struct {
	file   fileID
	pieces stretch
	// The file's figures after this run. Runs may be indexed out of order, or never.
	size, written int64
}

func draftBytes(drafts []*draft) (size int64) {
	for _, d := range drafts {
		size += d.bytes(d.written)
	}
	return size
}

// packRuns divides drafts into the contents of runs.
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

// appendDrafts writes drafts to the lane and fills in their places. Whether or
// not it fails, the caller passes the results to indexRuns.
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
		return run{}, plain(err)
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
	return run{id, stretch{first, l.writer.Pieces()}, l.writer.Size(), l.writer.Appended()}, nil
}

// prepare gives the lane a sound file with room for size bytes.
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
	id, away, err := s.registerFile(seed)
	if err != nil {
		return err
	}
	l.file.Store(uint64(id))
	if err := failpoint.Hit(s.dir, failPayloadCreate); err != nil {
		return err
	}
	if l.writer, err = payload.Create(s.home(id), seed, max(s.options.FileSize, size)); err != nil {
		return err
	}
	if away {
		s.link(id)
	}
	if err := failpoint.Hit(s.dir, failPayloadDirSync); err != nil {
		return err
	}
	return disk.SyncDir(s.payloadDir())
}

// registerFile records a new file in the index, and pins it. away says that the
// payload folder looks unmounted or moved.
func (s *Store) registerFile(seed payload.Seed) (id fileID, away bool, err error) {
	files, err := listFiles(s.dir)
	if err != nil {
		return 0, false, err
	}
	err = s.update(func(t *Tx) error {
		// An index that was restored or rebuilt may be behind the disk, and behind
		// files that are away. The clock is ahead of them all.
		last := t.totals().lastFile
		id = last + 1
		for present := range files {
			id = max(id, present+1)
		}
		if away = s.away(t, files); away {
			id = max(id, fileID(max(time.Now().Unix(), 0)))
		}
		s.pins.add(id, 1)
		s.own.Store(id, nil)
		t.count(totals{lastFile: id - last})
		t.addFile(id, fileRecord{seed: seed})
		return s.settle(t)
	})
	if err != nil && id != 0 {
		s.own.Delete(id)
		s.pins.add(id, -1)
	}
	return id, away, err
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

// retire ends the writing of a file, if a lane is still at it.
func (s *Store) retire(id fileID) {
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

// indexRuns finishes what appendDrafts began. Unless that failed with err, it
// commits link, which points the index at the runs' extents. The rest of their
// bytes is dead, and after a failure all of them are.
func (s *Store) indexRuns(runs []run, err error, link func(*Tx)) error {
	if err == nil {
		err = s.update(func(t *Tx) error {
			for _, r := range runs {
				t.changeFile(r.file, func(f *fileRecord) {
					f.size, f.written, f.heard = max(f.size, r.size), max(f.written, r.written), f.heard.with(r.pieces)
				})
			}
			link(t)
			return nil
		})
	}
	for _, r := range runs {
		s.pins.add(r.file, -1)
	}
	if err != nil {
		for _, r := range runs {
			s.retire(r.file) // so that settle can count the orphans
		}
		_ = s.update(s.settle) // else the next Reclaim does it
	}
	return err
}
