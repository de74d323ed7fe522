package store

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// The index may be behind the payload files: after a crash, when it was restored
// from a backup or made anew, or when files come back that it has forgotten.
// What it has not heard of is adopted, never taken for dead. The functions here
// need s.reclaiming.

// errKept ends the work on a file that may hold more than the index knows.
var errKept = errors.New("the file is kept as it is")

// survey compares the payload folder with the index, adopts what the index has
// not heard of, and returns the files. It goes on past a file that fails.
func (s *Store) survey() (listing, error) {
	files, err := listFiles(s.dir) // first, because a file's record is older than the file
	if err != nil {
		return files, err
	}
	known := map[fileID]bool{} // true if the file needs a review
	err = s.view(func(t *Tx) error {
		for _, id := range t.fileIDs(tableFiles) {
			known[id] = len(files[id]) > 1 && (!s.running || t.hasUnreadable(id))
		}
		for _, id := range t.fileIDs(tableUnsettled) {
			known[id] = known[id] || !s.created(id)
		}
		return nil
	})
	if err != nil || s.binding.Load() == nil {
		return files, err
	}
	// All files are placed first, since adopting from one may read the others.
	for id, paths := range files {
		if !slices.Contains(paths, s.path(id)) {
			s.place(id, paths[0])
		}
	}
	var errs []error
	for _, id := range slices.Sorted(maps.Keys(files)) {
		if s.life.Err() != nil {
			return files, ErrClosed
		}
		var err error
		if doubtful, ok := known[id]; !ok {
			err = s.adoptFile(id, files[id])
		} else if doubtful && !s.pins.has(id) {
			_, err = s.review(id, files[id])
		}
		if err != nil && !errors.Is(err, errKept) {
			errs = append(errs, fmt.Errorf("cannot take in %s: %w", s.path(id), err))
		}
	}
	return files, errors.Join(errs...)
}

// stamp tells whether a file has changed.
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

// leaveAlone says why a file is neither used nor deleted, once for each state of it.
func (s *Store) leaveAlone(path, why string) {
	now := stampOf(path)
	if before, ok := s.leftAlone[path]; !ok || before != now {
		s.leftAlone[path] = now
		log.Warnf("%s is left as it is: %s", path, why)
	}
}

// adoptFile takes in a file that has no record, if it is this node's.
func (s *Store) adoptFile(id fileID, paths []string) error {
	for _, path := range paths {
		// A table of contents may arrive after its file.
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
			return plain(err)
		case found.label != s.label():
			s.leaveAlone(path, fmt.Sprintf("it belongs to peer %s on network %s (%d shards)", found.owner, found.network, found.shards))
		default:
			return s.recordFile(id, found, paths)
		}
	}
	return nil
}

func (s *Store) recordFile(id fileID, found identity, paths []string) error {
	err := s.update(func(t *Tx) error {
		if _, ok := t.file(id); ok {
			return errKept // a lane has just taken the number
		}
		last := t.totals().lastFile
		t.count(totals{lastFile: max(last, id) - last})
		t.addFile(id, fileRecord{seed: found.seed, bare: found.bare})
		return nil
	})
	if err == nil {
		_, err = s.review(id, paths)
	}
	return err
}

// plain keeps damage to a payload file from being taken for damage to the index.
func plain(err error) error {
	if errors.Is(err, boltfile.ErrDamaged) {
		return errors.New(err.Error())
	}
	return err
}

// review finds out which of the paths are the file that a record stands for, and
// adopts its unheard runs. Unless it fails, the index then knows all that is in
// those copies. The file must have no pin.
func (s *Store) review(id fileID, paths []string) (copies []string, err error) {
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
		case f.is(record.seed):
			if copies = append(copies, path); best == nil || stampOf(path).size > stampOf(best.path).size {
				best = f
			}
		case f.trouble != nil:
			doubt = plain(f.trouble)
		case len(f.runs) == 0: // there is nothing in it for anyone
			copies = append(copies, path)
		case record.live > 0:
			s.leaveAlone(path, "it is damaged, or another file than the one that the index knows by this name. If it is this node's, give it a number that is not in use, and it is taken in")
		}
	}
	if best == nil {
		if doubt == nil && len(copies) > 0 && !record.bare {
			s.place(id, copies[0])
			doubt = s.update(func(t *Tx) error { t.settleFile(id, stampOf(copies[0]).size); return nil })
		}
		return copies, doubt
	}
	s.place(id, best.path)
	if record.bare {
		return copies, s.reviewBare(id, record, best.path)
	}
	if record.heard, err = s.adoptRuns(id, record, best); err != nil {
		return nil, err
	}
	if !slices.Equal(record.heard, allPieces) {
		if best.trouble != nil {
			return nil, plain(best.trouble)
		}
		if best.Short() {
			s.leaveAlone(best.path, "it is read, but not deleted, since it is cut short or still being copied")
			return nil, errKept
		}
	}
	if err := s.update(func(t *Tx) error { t.settleFile(id, stampOf(best.path).size); return nil }); err != nil {
		return nil, err
	}
	if best.exceeds(record.heard) {
		s.leaveAlone(best.path, "it is read, but never deleted, since part of it is unknown to the index and does not say what it is")
		doubt = cmp.Or(doubt, errKept)
	}
	return copies, doubt
}

// adoptRuns adopts the unheard runs of a file, and returns all that is heard then.
func (s *Store) adoptRuns(id fileID, record fileRecord, f *scan) (heard pieces, err error) {
	heard = record.heard
	var entries []entry
	for run, more := range f.described(record.seed, record.heard) {
		heard, entries = heard.with(run), append(entries, more...)
		if len(entries) >= maxListed {
			if err := s.adopt(id, entries, heard); err != nil {
				return nil, err
			}
			entries = entries[:0]
		}
	}
	if len(entries) > 0 {
		err = s.adopt(id, entries, heard)
	}
	return heard, err
}
