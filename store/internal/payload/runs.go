package payload

import (
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// Run is a run as found in a file. If a run's branch page is lost, each subtree that was below it
// is listed as a Run of its own.
type Run struct {
	Root  uint64
	First int64 // the number of its first piece
}

func (r Run) start() Address { return Address{r.Root, r.First * PieceSize} }

// Runs lists the file's runs in order. It takes them from bbolt's root tree or, if that is damaged
// or punched out, from a search of all pages. With an error, some of the file could not be read,
// and the list may be incomplete.
func (r *Reader) Runs() ([]Run, error) {
	size, err := r.size()
	if err != nil {
		return nil, err
	}
	if runs, ok := r.listedRuns(size); ok {
		return runs, nil
	}
	var runs []Run
	below := map[uint64]bool{}
	err = r.search(2, size/boltfile.PageSize, size, func(page *boltfile.Page, first int64) {
		runs = append(runs, Run{page.ID(), first})
		for i := 0; !page.Leaf() && i < page.Len(); i++ {
			_, child := page.Child(i)
			below[child] = true
		}
	})
	runs = slices.DeleteFunc(runs, func(run Run) bool { return below[run.Root] })
	slices.SortStableFunc(runs, func(a, b Run) int { return cmp.Compare(a.First, b.First) })
	return runs, err
}

// Intact reports whether bbolt's root tree lists all runs. It does not in a file that is cut short
// or has had holes punched in it.
func (r *Reader) Intact() bool {
	size, _ := r.size()
	_, ok := r.listedRuns(size)
	return ok
}

// Short reports whether the file ends before its last commit does.
func (r *Reader) Short() bool {
	size, _ := r.size()
	f, err := boltfile.Open(r.src, size)
	return err == nil && f.Size > size
}

func (r *Reader) listedRuns(size int64) (runs []Run, ok bool) {
	f, err := boltfile.Open(r.src, size)
	if err != nil || f.Doubtful || f.Size > size {
		return nil, false
	}
	buckets, err := f.Buckets()
	if err != nil {
		return nil, false
	}
	// Pages have no checksums, so trust the list only if each run starts with the piece it is named
	// for.
	for _, b := range buckets {
		first, ok := int64(0), r.path[0].Load(r.src, b.Root) == nil
		if ok {
			first, ok = r.firstPiece(&r.path[0])
		}
		if !ok || len(b.Name) != 4 || first != int64(binary.BigEndian.Uint32(b.Name)) {
			return nil, false
		}
		runs = append(runs, Run{b.Root, first})
	}
	return runs, int64(len(runs)) == f.Tx-1 // each commit after the file's creation adds one
}

// firstPiece returns the number of the first piece under a page, if the page is
// one of a run.
func (r *Reader) firstPiece(page *boltfile.Page) (number int64, ok bool) {
	key := make([]byte, keySize)
	if !page.Leaf() {
		key, _ = page.Child(0)
	} else if offset, keyLen, _ := page.Entry(0); page.Len() == 0 || keyLen != keySize || boltfile.ReadAt(r.src, key, offset) != nil {
		return 0, false
	}
	if len(key) != keySize {
		return 0, false
	}
	return int64(binary.BigEndian.Uint32(key)), true
}

// search visits the branches and leaves of runs among the pages numbered from up to to. It gives up
// after more than tolerance failed reads, and returns the error of the last one.
func (r *Reader) search(from, to, tolerance int64, visit func(page *boltfile.Page, first int64)) error {
	src := &countingReader{ReaderAt: r.src}
	var page boltfile.Page
	for id := from; id < to && src.failures <= tolerance; id++ {
		if page.Load(src, uint64(id)) != nil {
			continue
		}
		first, ok := r.firstPiece(&page)
		if !ok {
			continue
		}
		visit(&page, first)
		if page.Leaf() { // skip its overflow pages: blob bytes there could look like a page header
			offset, _, size := page.Entry(page.Len() - 1)
			last := (offset + keySize + size - 1) / boltfile.PageSize
			if last == id+page.Overflow() && last-id <= maxLeafPages {
				id = last
			}
		}
	}
	return src.err
}

const maxLeafPages = 5 * PieceSize / boltfile.PageSize

// countingReader counts the reads that fail for a reason other than the end of the file.
type countingReader struct {
	io.ReaderAt
	failures int64
	err      error
}

func (w *countingReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := w.ReaderAt.ReadAt(p, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		w.failures, w.err = w.failures+1, err
	}
	return n, err
}

// The leaves of a run lie within nearPages of its root, unless it is a single sliver of unusual
// size. leafNear gives up after nearTolerance failed reads, so as not to strain a failing disk.
const (
	nearPages     = 24 << 20 / boltfile.PageSize
	nearTolerance = 4
)

// leafNear finds the leaf of a piece without the branches above it.
func (r *Reader) leafNear(at Address) (leaf uint64, ok bool) {
	if r.leaves == nil || r.leavesOf != at.Root {
		r.leaves, r.leavesOf = map[int64]uint64{}, at.Root
		size, _ := r.size()
		root := int64(min(at.Root, uint64(size/boltfile.PageSize)))
		_ = r.search(max(root-nearPages, 2), min(root+nearPages, size/boltfile.PageSize), nearTolerance, func(page *boltfile.Page, first int64) {
			for i := 0; page.Leaf() && i < page.Len(); i++ {
				r.leaves[first+int64(i)] = page.ID()
			}
		})
	}
	leaf, ok = r.leaves[at.Offset/PieceSize]
	return leaf, ok
}

// lastPiece returns the number of a run's last piece.
func (r *Reader) lastPiece(run Run) (number int64, ok bool) {
	id := run.Root
	for depth := range r.path {
		page := &r.path[depth]
		if page.Load(r.src, id) != nil {
			break
		}
		if page.Leaf() {
			first, ok := r.firstPiece(page)
			return first + int64(page.Len()) - 1, ok
		}
		_, id = page.Child(page.Len() - 1)
	}
	return 0, false
}

// Matches tries up to maxProbed pieces of each run, and gives up after maxMismatches bad checksums.
const maxProbed, maxMismatches = 256, 64

// Matches reports whether the runs are those of the file with that seed: whether
// any piece of theirs passes its checksum.
func (r *Reader) Matches(runs []Run, seed Seed) bool {
	mismatches := 0
	for _, run := range runs {
		last, ok := r.lastPiece(run)
		if !ok || last > run.First+maxProbed {
			last = run.First + maxProbed
		}
		for number := run.First; number <= last && mismatches < maxMismatches; number++ {
			// A piece that was punched out fails in entry, and does not count as a mismatch.
			if key, piece, err := r.entry(Address{run.Root, number * PieceSize}); err == nil {
				if seed.passes(key, piece) {
					return true
				}
				mismatches++
			}
		}
	}
	return false
}
