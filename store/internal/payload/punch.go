package payload

import (
	"cmp"
	"errors"
	"os"
	"slices"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// Range is bytes of one run.
type Range struct {
	At   Address
	Size int64
}

// PunchHoles returns to the file system every page of a file that a Reader does not need for the
// ranges and the notes of their runs. bbolt cannot open the file afterwards. Nothing is freed
// unless all the ranges can be located.
func PunchHoles(path string, keep []Range) error {
	r := Open(path, 0)
	defer r.Close()
	type pages struct{ first, end int64 }
	var needed []pages
	for _, k := range slices.Concat(keep, r.noteRanges(keep)) {
		for at := k.At.Plus(-(k.At.Offset % PieceSize)); at.Offset < k.At.Offset+k.Size; at = at.Plus(PieceSize) {
			offset, size, err := r.locate(at)
			if err != nil {
				return err
			}
			needed = append(needed, pages{offset / boltfile.PageSize, (offset+keySize+size-1)/boltfile.PageSize + 1})
			for i := range r.path {
				id := int64(r.path[i].ID())
				needed = append(needed, pages{id, id + 1})
			}
		}
	}
	slices.SortFunc(needed, func(a, b pages) int { return cmp.Compare(a.first, b.first) })

	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	var from int64
	for _, p := range append(needed, pages{first: info.Size() / boltfile.PageSize}) {
		if p.first > from {
			if err := disk.Punch(file, from*boltfile.PageSize, p.first*boltfile.PageSize); err != nil {
				return errors.Join(err, file.Close())
			}
		}
		from = max(from, p.end)
	}
	return errors.Join(file.Sync(), file.Close())
}

// noteRanges returns the ranges of the notes of every run that keep touches.
func (r *Reader) noteRanges(keep []Range) (notes []Range) {
	seen := map[uint64]bool{}
	for _, k := range keep {
		if seen[k.At.Root] || r.path[0].Load(r.src, k.At.Root) != nil {
			continue
		}
		seen[k.At.Root] = true
		first, _ := r.firstPiece(&r.path[0])
		run := Run{k.At.Root, first}
		starts := []Address{run.start()}
		if at, ok := r.closingNote(run); ok {
			starts = append(starts, at)
		}
		for _, at := range starts {
			if note, ok := r.noteAt(at); ok {
				notes = append(notes, Range{at, note.size()})
			}
		}
	}
	return notes
}
