package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// The runs of a version 1 file do not say what they hold. The file is never
// changed or copied: it gets a table of contents beside it, made from the index.
// Until the index knows of that, the file is bare. The functions here need
// s.reclaiming.

// entriesPerNote bounds what is lost if a note is damaged in both its copies.
const entriesPerNote = 32

// migrate gives a table of contents to each bare file that is there. It goes on
// past a file that fails.
func (s *Store) migrate(files listing) error {
	var ids []fileID
	err := s.view(func(t *Tx) error {
		ids = slices.DeleteFunc(t.fileIDs(tableFiles), func(id fileID) bool {
			f, _ := t.file(id)
			return !f.bare || len(files[id]) == 0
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

// reviewBare is review for a bare file, whose size is all that tells whether the
// index knows every run. If it does not, a table of contents that was made from
// a newer index may.
func (s *Store) reviewBare(id fileID, record fileRecord, path string) error {
	if stampOf(path).size <= record.size {
		return nil
	}
	if err := s.describeFile(id); err != nil {
		return err
	}
	return errKept // until a later review, which goes by what is heard
}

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
			if f.bare = false; size <= record.size {
				f.heard = allPieces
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
		var entries []entry
		err := s.view(func(t *Tx) error {
			var extents []extent
			extents, from = t.list(tableContents, id.key(), from, maxNumber)
			entries = t.entries(extents)
			return nil
		})
		if err != nil {
			return err
		}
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

// entries adds to extents the sizes of their blobs.
func (t *Tx) entries(extents []extent) []entry {
	entries := make([]entry, len(extents))
	for i, e := range extents {
		b, _ := t.blob(e.id)
		entries[i] = entry{e, b.Size}
	}
	return entries
}
