package store

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/walrusd/walrusd/internal/boltmap"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// The index may be behind the payload files: after a crash, when it was restored from a backup or
// made anew, or when files return whose records it has deleted. Runs that the index does not know
// are adopted, never taken for dead. Callers of the Store's methods in this file hold s.reclaiming.

// errKept ends the work on a file that may hold more than the index knows.
var errKept = errors.New("the file is kept as it is")

// reconcileFolder compares the payload folder with the index, adopts what the index does not know,
// and returns the files that it found. It goes on past a file that fails.
func (s *Store) reconcileFolder() (filePaths, error) {
	files, err := listFiles(s.dir) // before the index is read, so that a lane's new file has its record
	if err != nil {
		return files, err
	}
	recorded := map[fileID]bool{} // the files with a record; true if one needs reconcileFile
	var vanished []fileID
	err = s.view(func(t *Tx) error {
		for _, id := range t.fileIDs(tableFiles) {
			if len(files[id]) == 0 && s.running && !t.hasUnreadable(id) {
				vanished = append(vanished, id)
			}
			recorded[id] = len(files[id]) > 1 && (!s.running || t.hasUnreadable(id))
		}
		for _, id := range t.fileIDs(tableUnsettled) {
			recorded[id] = recorded[id] || !s.created(id)
		}
		return nil
	})
	if err != nil || s.binding.Load() == nil {
		return files, err
	}
	for _, id := range vanished {
		s.verifyFile(id) // so that the loss shows before anyone reads
	}
	// Note the paths of all files first, since adopting from one file may read the others.
	for id, paths := range files {
		if !slices.Contains(paths, s.path(id)) {
			s.setPath(id, paths[0])
		}
	}
	var errs []error
	for _, id := range slices.Sorted(maps.Keys(files)) {
		if s.life.Err() != nil {
			return files, ErrClosed
		}
		var err error
		if doubtful, ok := recorded[id]; !ok {
			err = s.adoptFile(id, files[id])
		} else if doubtful && !s.pins.has(id) {
			_, err = s.reconcileFile(id, files[id])
		}
		if err != nil && !errors.Is(err, errKept) {
			errs = append(errs, fmt.Errorf("cannot take in %s: %w", s.path(id), err))
		}
	}
	return files, errors.Join(errs...)
}

// stamp is what is compared to tell whether a file has changed. A missing file has the zero stamp.
type stamp struct {
	size     int64
	modified time.Time
}

func stampOf(path string) stamp {
	info, err := os.Stat(path)
	if err != nil {
		return stamp{}
	}
	return stamp{info.Size(), info.ModTime()}
}

// leaveAlone logs why a file is not adopted or not deleted, and again only after the file changes.
func (s *Store) leaveAlone(path, why string) {
	now := stampOf(path)
	if before, ok := s.leftAlone[path]; !ok || before != now {
		s.leftAlone[path] = now
		log.Warnf("%s is left as it is: %s", path, why)
	}
}

// adoptFile adopts a file that has no record in the index, if it is this node's.
func (s *Store) adoptFile(id fileID, paths []string) error {
	for _, path := range paths {
		// Skip a file that was refused before, unless it or its table of contents has changed
		// since.
		if before, ok := s.leftAlone[path]; ok && before == stampOf(path) && stampOf(contentsPath(path)) == s.leftAlone[contentsPath(path)] {
			continue
		}
		s.leftAlone[contentsPath(path)] = stampOf(contentsPath(path))
		f := openScan(path)
		found, err := f.identify()
		f.Close()
		switch {
		case errors.Is(err, errNoDescription):
			s.leaveAlone(path, "the index does not know it, and it is damaged or of format 1, which only its own index.db can read")
		case errors.Is(err, ErrNewerFormat):
			s.leaveAlone(path, err.Error())
		case err != nil:
			return notIndexDamage(err)
		case found.label != s.label():
			s.leaveAlone(path, fmt.Sprintf("it belongs to peer %s on network %s (%d shards)", found.owner, found.network, found.shards))
		default:
			return s.recordFoundFile(id, found, paths)
		}
	}
	return nil
}

func (s *Store) recordFoundFile(id fileID, found fileIdentity, paths []string) error {
	err := s.update(func(t *Tx) error {
		if _, ok := t.file(id); ok {
			return errKept // a lane has just taken the number
		}
		last := t.totals().lastFile
		t.count(totals{lastFile: max(last, id) - last})
		t.addFile(id, fileRecord{seed: found.seed, needsContents: found.version1})
		return nil
	})
	if err == nil {
		_, err = s.reconcileFile(id, paths)
	}
	return err
}

// notIndexDamage strips boltfile.ErrDamaged from an error about a payload file, so that explain
// does not take it for damage to the index.
func notIndexDamage(err error) error {
	if errors.Is(err, boltfile.ErrDamaged) {
		return errors.New(err.Error())
	}
	return err
}

// reconcileFile returns those of the paths that are copies of file id, judged by its seed, or are
// empty, and adopts the runs in them that the index does not know. If it succeeds, the index knows
// everything in the copies, so they may be deleted once nothing is live. The file must have no pin.
func (s *Store) reconcileFile(id fileID, paths []string) (copies []string, err error) {
	record, err := s.fileRecord(id)
	if err != nil {
		return nil, err
	}
	var best *scan
	var doubt error
	for _, path := range paths {
		f := openScan(path)
		defer f.Close()
		switch {
		case f.hasSeed(record.seed):
			if copies = append(copies, path); best == nil || stampOf(path).size > stampOf(best.path).size {
				best = f
			}
		case f.readErr != nil:
			doubt = notIndexDamage(f.readErr)
		case len(f.runs) == 0: // an empty file is safe to delete, whoever made it
			copies = append(copies, path)
		case record.live > 0:
			s.leaveAlone(path, "it is damaged, or another file than the one that the index knows by this name. If it is this node's, give it a number that is not in use, and it is taken in")
		}
	}
	if best == nil {
		if doubt == nil && len(copies) > 0 && !record.needsContents {
			s.setPath(id, copies[0])
			doubt = s.update(func(t *Tx) error { t.settleFile(id, stampOf(copies[0]).size); return nil })
		}
		return copies, doubt
	}
	s.setPath(id, best.path)
	if record.needsContents {
		return copies, s.reconcileVersion1(id, record, best.path)
	}
	if boltmap.Pads && stampOf(best.path).size > record.size { // a crash kept the lane from trimming it
		if err := payload.Trim(best.path, record.size); err != nil {
			log.Infow("cannot cut the padding off a payload file", "file", best.path, "err", err)
		}
	}
	before := record.known
	if record.known, err = s.adoptRuns(id, record, best); err != nil {
		return nil, err
	}
	// The notes of a file with holes, or of one that is cut short, name extents that are gone.
	// Those must not count as held, or the node would sign for them.
	if !slices.Equal(before, record.known) && !best.Intact() {
		s.verifyFile(id)
	}
	if !slices.Equal(record.known, allPieces) {
		if best.readErr != nil {
			return nil, notIndexDamage(best.readErr)
		}
		if best.Short() {
			s.leaveAlone(best.path, "it is read, but not deleted, since it is cut short or still being copied")
			return nil, errKept
		}
	}
	// The file stays unsettled, and so is tried again: a note may only have failed to read.
	if best.hasRunOutside(record.known) {
		s.leaveAlone(best.path, "it is read, but never deleted, since part of it is unknown to the index and does not say what it is")
		return copies, cmp.Or(doubt, errKept)
	}
	return copies, cmp.Or(s.update(func(t *Tx) error { t.settleFile(id, stampOf(best.path).size); return nil }), doubt)
}

// adoptRuns adopts the runs of a file that the index does not know, and returns the new known
// pieces.
func (s *Store) adoptRuns(id fileID, record fileRecord, f *scan) (known pieces, err error) {
	known = record.known
	var entries []entry
	for run, more := range f.described(record.seed, record.known) {
		known, entries = known.with(run), append(entries, more...)
		if len(entries) >= maxListed {
			if err := s.adopt(id, entries, known); err != nil {
				return nil, err
			}
			entries = entries[:0]
		}
	}
	if len(entries) > 0 {
		err = s.adopt(id, entries, known)
	}
	return known, err
}
