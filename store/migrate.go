package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// The runs of a version 1 file have no notes. Migration never changes or copies such a file: it
// writes a table of contents beside it, made from the index, and then clears needsContents in the
// file's record. Callers of the Store's methods in this file hold s.reclaiming.

// entriesPerNote bounds what is lost if a note is damaged in both its copies.
const entriesPerNote = 32

// migrate writes a table of contents for each file on disk that needs one. It goes on past a file
// that fails.
func (s *Store) migrate(files filePaths) error {
	var ids []fileID
	err := s.view(func(t *Tx) error {
		ids = slices.DeleteFunc(t.fileIDs(tableFiles), func(id fileID) bool {
			f, _ := t.file(id)
			return !f.needsContents || len(files[id]) == 0
		})
		return nil
	})
	errs := []error{err}
	for _, id := range ids {
		if s.life.Err() != nil {
			return ErrClosed
		}
		if err := s.describeFile(id); err != nil && !errors.Is(err, errKept) {
			errs = append(errs, fmt.Errorf("cannot write the table of contents of %s: %w", s.path(id), err))
		}
	}
	return errors.Join(errs...)
}

// reconcileVersion1 is the part of reconcileFile for a file that needs a table of contents. Without
// notes, only the file's size tells whether the index knows every run. If the file is larger than
// recorded, a table of contents that was made from a newer index may describe the rest.
func (s *Store) reconcileVersion1(id fileID, record fileRecord, path string) error {
	if stampOf(path).size <= record.size {
		return nil
	}
	if err := s.describeFile(id); err != nil {
		return err
	}
	return errKept // the next reconcileFile decides, from the record's known pieces
}

// describeFile writes a version 1 file's table of contents, or adopts from one that is newer than
// the index.
func (s *Store) describeFile(id fileID) error {
	record, err := s.fileRecord(id)
	if err != nil {
		return err
	}
	path := s.path(id)
	c, err := readContents(path)
	switch {
	case err != nil && stampOf(path).size > record.size:
		return err
	case c != nil && c.seed != record.seed:
		return errKept // it describes another file of that name
	case c != nil && c.fileSize > record.size:
		for entries := range slices.Chunk(c.entries, maxListed) {
			if err := s.adopt(id, entries, nil); err != nil {
				return err
			}
		}
		if c.complete {
			record.size = c.fileSize
		}
	default:
		if err := s.writeContents(id, record, path); err != nil {
			return err
		}
	}
	size := stampOf(path).size
	return s.update(func(t *Tx) error {
		t.changeFile(id, func(f *fileRecord) {
			if f.needsContents = false; size <= record.size {
				f.known = allPieces
			}
		})
		t.settleFile(id, size)
		return nil
	})
}

func (s *Store) writeContents(id fileID, record fileRecord, path string) error {
	var texts [][]byte
	d := description{label: s.label(), fileSize: record.size}
	for from := id.key(); from != nil; {
		entries, next, err := s.listEntries(id, from, maxNumber)
		if err != nil {
			return err
		}
		from = next
		for d.entries = range slices.Chunk(entries, entriesPerNote) {
			texts = append(texts, d.encode())
		}
	}
	if len(texts) == 0 {
		texts = append(texts, d.encode())
	}
	if err := failpoint.Hit(s.dir, failContentsWrite); err != nil {
		return err
	}
	if err := payload.WriteContents(contentsPath(path), record.seed, texts); err != nil {
		return err
	}
	return failpoint.Hit(s.dir, failContentsWritten)
}
