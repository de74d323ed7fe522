package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// minDeadInActive is the dead bytes that a file needs to be compacted while a lane writes it. With
// no minimum, a trickle of deletions would have that file compacted over and over.
const minDeadInActive = 256 << 10

// errUnreadable ends the work on a file in which something cannot be read.
var errUnreadable = errors.New("part of the file is unreadable")

// Reclaim returns dead space to the file system, and reports how much. It deletes payload files
// with nothing live, and compacts those that are more than half dead. It goes on past a file that
// fails, and returns all the errors. It skips a file that has anything unreadable, or whose live
// bytes the disk has no room to copy. Reclaim also adopts files that have appeared, and migrates
// the version 1 files that the start could not.
func (s *Store) Reclaim(ctx context.Context) (freed int64, err error) {
	err = s.call(func() error {
		s.reclaiming.Lock()
		defer s.reclaiming.Unlock()
		files, reconciling := s.reconcileFolder()
		ids, err := s.reclaimable()
		errs := []error{reconciling, err}
		for _, id := range ids {
			if err := s.interrupted(ctx); err != nil {
				errs = append(errs, err)
				break
			}
			n, err := s.reclaimFile(ctx, id)
			freed += n
			if err != nil && !errors.Is(err, errKept) && !errors.Is(err, errUnreadable) {
				errs = append(errs, fmt.Errorf("cannot reclaim %s: %w", s.path(id), err))
			}
		}
		_ = s.ballast.fit(s.index.Size()) // Write reports it if there is still no room
		return errors.Join(append(errs, s.migrate(files))...)
	})
	return max(freed, 0), err
}

// reclaimable lists the sparse files with nothing unreadable, those with least
// to move first.
func (s *Store) reclaimable() (ids []fileID, err error) {
	var unsettled bool
	live := map[fileID]int64{}
	list := func(t *Tx) error {
		unsettled = slices.ContainsFunc(t.fileIDs(tableUnsettled), func(id fileID) bool { return s.created(id) && !s.pins.has(id) })
		ids = slices.DeleteFunc(t.fileIDs(tableSparse), t.hasUnreadable)
		for _, id := range ids {
			f, _ := t.file(id)
			live[id] = f.live
		}
		return nil
	}
	if err = s.view(list); err == nil && unsettled {
		// A full disk must not stop the listing: reclaiming the listed files is what makes room.
		if err = s.update(s.settle); err == nil || disk.IsFull(err) {
			err = s.view(list)
		}
	}
	slices.SortStableFunc(ids, func(a, b fileID) int { return cmp.Compare(live[a], live[b]) })
	return ids, err
}

func (s *Store) fileRecord(id fileID) (f fileRecord, err error) {
	err = s.view(func(t *Tx) error { f, _ = t.file(id); return nil })
	return f, err
}

// reclaimFile empties and deletes one file, and returns the net gain.
func (s *Store) reclaimFile(ctx context.Context, id fileID) (freed int64, err error) {
	if s.writing(id) != nil {
		f, err := s.fileRecord(id)
		if err != nil || !f.sparse() || f.written == 0 || f.live > 0 && f.dead() < min(minDeadInActive, s.options.FileSize/4) {
			return 0, err
		}
		s.stopWriting(id)
	}
	if s.pins.has(id) {
		return 0, nil
	}
	copies, err := s.copies(id)
	if err != nil {
		return 0, err
	}
	// The file is unpinned and reconciled, so from here on it can only lose extents.
	f, err := s.fileRecord(id)
	if err != nil || !f.sparse() {
		return 0, err
	}
	if f.live > 0 {
		if s.requireRoom(f.live) != nil {
			if err := s.punchHoles(id, copies); err != nil {
				log.Debugw("cannot free the dead parts of a payload file", "file", s.path(id), "err", err)
			}
			if err := s.requireRoom(f.live); err != nil {
				log.Warnw("no room to compact a payload file; free some disk space", "file", s.path(id), "err", err)
				return 0, nil
			}
		}
		moved, err := s.compact(ctx, id)
		if err == nil {
			copies, err = s.copies(id) // compacting took a while, and a disk may have been mounted
		}
		if err != nil {
			return 0, err
		}
		freed = -moved
	}
	size, err := s.removeFile(id, copies)
	return freed + size, err
}

// copies returns the paths of a file that are safe to delete or change, as reconcileFile decides.
func (s *Store) copies(id fileID) ([]string, error) {
	files, err := listFiles(s.dir)
	if err != nil {
		return nil, err
	}
	return s.reconcileFile(id, files[id])
}

// compact moves the live extents of a file to laneOld.
func (s *Store) compact(ctx context.Context, id fileID) (moved int64, err error) {
	var buf []byte
	for from := id.key(); from != nil; {
		if err := s.interrupted(ctx); err != nil {
			return moved, err
		}
		extents, next, err := s.listEntries(id, from, maxRun)
		if err != nil {
			return moved, err
		}
		var size int64
		for _, e := range extents {
			size += e.bytes(e.live)
		}
		buf = slices.Grow(buf[:0], int(size))[:size]
		if err := s.move(extents, buf); err != nil {
			return moved, err
		}
		moved, from = moved+size, next
	}
	return moved, nil
}

// move copies the live slivers of extents to laneOld and points the index there. buf must fit them.
func (s *Store) move(extents []entry, buf []byte) error {
	f := fetcher{store: s}
	drafts := make([]*draft, len(extents))
	for i, e := range extents {
		size := e.bytes(e.live)
		if err := f.fetch(e.extent, e.live, e.live, buf[:size]); err != nil {
			f.close()
			return err
		}
		e.written = e.live
		drafts[i], buf = &draft{e, [][]byte{buf[:size]}}, buf[size:]
	}
	f.close()
	if err := s.recordFindings(f.findings); err != nil {
		return err
	} else if f.failures > 0 {
		return errUnreadable
	}
	runs, err := s.appendDrafts(&s.lanes[laneOld], drafts)
	return s.indexRuns(runs, err, func(t *Tx) {
		for i, d := range drafts {
			if e, ok := t.extent(extents[i].key()); ok {
				d.live, d.unreadable = e.live, e.unreadable
				t.shrink(e, e.live)
				t.insert(d.extent)
			}
		}
	})
}

// removeFile deletes a file with nothing live, and returns its size. It deletes the file before its
// record, so that a full disk has room for the commit that deletes the record.
func (s *Store) removeFile(id fileID, copies []string) (int64, error) {
	if f, err := s.fileRecord(id); err != nil {
		return 0, err
	} else if f.live != 0 {
		return 0, fmt.Errorf("the index counts %d live bytes in it that belong to no extent", f.live)
	}
	if err := failpoint.Hit(s.dir, failPayloadRemove); err != nil {
		return 0, err
	}
	var size int64
	for _, path := range copies {
		size = max(size, stampOf(path).size)
		if err := payload.RemoveContents(contentsPath(path)); err != nil {
			return 0, err
		}
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return 0, err
		}
	}
	if err := failpoint.Hit(s.dir, failPayloadRemoved); err != nil {
		return size, err
	}
	for _, path := range copies {
		if err := disk.SyncDir(filepath.Dir(path)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return size, err
		}
	}
	s.movedPaths.Delete(id)
	return size, s.update(func(t *Tx) error { t.deleteFile(id); return nil })
}

// punchHoles frees the blocks of a file's dead pieces in place. It needs no disk space itself, so
// it can make the room that compacting the file takes.
func (s *Store) punchHoles(id fileID, copies []string) error {
	path := s.path(id)
	if !slices.Contains(copies, path) {
		return errKept
	}
	var keep []payload.Range
	for from := id.key(); from != nil; {
		err := s.view(func(t *Tx) error {
			if t.hasUnreadable(id) {
				return errUnreadable
			}
			var extents []extent
			extents, from = t.list(tableLocations, id.key(), from, maxNumber)
			for _, e := range extents {
				for sp := range spans(e.live, e.written, e.live) {
					keep = append(keep, payload.Range{At: e.at.Plus(sp.from * e.unit), Size: int64(len(sp.shards)) * e.unit})
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := failpoint.Hit(s.dir, failPayloadPunch); err != nil {
		return err
	}
	return payload.PunchHoles(path, keep)
}
