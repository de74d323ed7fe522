package payload

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// Reader reads runs of one file, which may be growing or damaged. It is not
// safe for concurrent use. Its errors wrap boltfile.ErrDamaged when the file
// or the medium is at fault.
type Reader struct {
	file *os.File    // nil if the file could not be opened
	src  io.ReaderAt // file, or unopened
	seed Seed
	// ignoreChecksums lets a piece pass that fails its checksum.
	ignoreChecksums bool

	path [3]boltfile.Page // the pages last seen at each depth; a run has no more levels

	// leafNear's cache: the leaves near root page leavesOf, by piece number.
	leaves   map[int64]uint64
	leavesOf uint64

	// The piece last read, so that neighbouring slivers share a read.
	held   Address // of its first byte; zero if there is none
	piece  []byte
	damage error
	buffer [keySize + PieceSize]byte
}

var readerPool = sync.Pool{New: func() any { return new(Reader) }}

// unopened stands in for a file that could not be opened.
type unopened struct{ err error }

func (u unopened) ReadAt([]byte, int64) (int, error) { return 0, u.err }

// Open opens a file for reading. If that fails, so does every read.
func Open(path string, seed Seed) *Reader {
	file, err := disk.Open(path)
	var src io.ReaderAt = file
	if err != nil {
		src = unopened{err}
	}
	r := readerPool.Get().(*Reader)
	r.file, r.src, r.seed, r.ignoreChecksums, r.held, r.leaves = file, src, seed, false, Address{}, nil
	for i := range r.path {
		r.path[i].Forget()
	}
	return r
}

// OpenUnchecked is Open for a caller that checks the bytes by other means: a piece
// that fails its checksum is read as it is.
func OpenUnchecked(path string, seed Seed) *Reader {
	r := Open(path, seed)
	r.ignoreChecksums = true
	return r
}

// Close closes the file. The Reader must not be used again.
func (r *Reader) Close() {
	if r.file != nil {
		_ = r.file.Close() // nothing was written
	}
	readerPool.Put(r)
}

func (r *Reader) size() (int64, error) {
	switch src := r.src.(type) {
	case unopened:
		return 0, src.err
	case interface{ Size() int64 }:
		return src.Size(), nil
	}
	info, err := r.file.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// Read checks the n bytes at an address and, unless p is nil, copies them to p.
func (r *Reader) Read(p []byte, at Address, n int64) error {
	if n > 2*PieceSize && r.file != nil {
		// A run's leaves lie in order with little overhead, so this range covers about the n bytes.
		if offset, _, err := r.locate(at); err == nil {
			disk.Prefetch(r.file, offset, offset+n+n/1024+PieceSize)
		}
	}
	for n > 0 {
		skip := at.Offset % PieceSize
		if err := r.load(at.Plus(-skip)); err != nil {
			return err
		}
		take := min(n, PieceSize-skip)
		if int64(len(r.piece)) < skip+take {
			return boltfile.Damagedf("piece %d is short", at.Offset/PieceSize)
		}
		if p != nil {
			p = p[copy(p, r.piece[skip:skip+take]):]
		}
		at, n = at.Plus(take), n-take
	}
	return nil
}

func (r *Reader) load(at Address) error {
	if r.held != at || at.Root == 0 {
		r.held = Address{}
		r.damage = r.fetch(at)
		if r.damage == nil || errors.Is(r.damage, boltfile.ErrDamaged) {
			r.held = at
		}
	}
	return r.damage
}

func (r *Reader) fetch(at Address) error {
	key, piece, err := r.entry(at)
	if errors.Is(err, errNoLeaf) {
		if leaf, ok := r.leafNear(at); ok {
			key, piece, err = r.entry(Address{leaf, at.Offset})
		}
	}
	if err != nil {
		return err
	}
	if r.piece = piece; !r.ignoreChecksums && !r.seed.passes(key, piece) {
		return boltfile.Damagedf("piece %d fails its checksum", at.Offset/PieceSize)
	}
	return nil
}

// errNoLeaf marks damage on the way from a run's root to a piece.
var errNoLeaf = errors.New("cannot find a piece")

// entry reads a piece and its key into r.buffer, and checks only its number.
func (r *Reader) entry(at Address) (key, piece []byte, err error) {
	offset, size, err := r.locate(at)
	if errors.Is(err, boltfile.ErrDamaged) {
		return nil, nil, fmt.Errorf("%w: %w", errNoLeaf, err)
	} else if err != nil {
		return nil, nil, err
	}
	r.held = Address{}
	entry := r.buffer[:keySize+size]
	if err := boltfile.ReadAt(r.src, entry, offset); err != nil {
		return nil, nil, err
	}
	if number := at.Offset / PieceSize; int64(binary.BigEndian.Uint32(entry)) != number {
		return nil, nil, boltfile.Damagedf("piece %d fails its checksum", number)
	}
	return entry[:keySize], entry[keySize:], nil
}

// locate returns the file offset of the key of the piece that holds an
// address, and the size of the piece.
func (r *Reader) locate(at Address) (offset, size int64, err error) {
	number := at.Offset / PieceSize
	id, first := at.Root, int64(-1) // a page, and the number of its first piece if known
	for depth := range r.path {
		page := &r.path[depth]
		if err := page.Load(r.src, id); err != nil {
			return 0, 0, err
		}
		if page.Leaf() {
			return r.locateInLeaf(page, first, number)
		}
		for i := range page.Len() {
			key, child := page.Child(i)
			if len(key) != keySize {
				continue
			}
			if start := int64(binary.BigEndian.Uint32(key)); start <= number && start >= first {
				id, first = child, start
			}
		}
	}
	return 0, 0, boltfile.Damagedf("no leaf holds piece %d", number)
}

func (r *Reader) locateInLeaf(leaf *boltfile.Page, first, number int64) (offset, size int64, err error) {
	if first < 0 && leaf.Len() > 0 {
		var key [4]byte
		offset, _, _ = leaf.Entry(0)
		if err := boltfile.ReadAt(r.src, key[:], offset); err != nil {
			return 0, 0, err
		}
		first = int64(binary.BigEndian.Uint32(key[:]))
	}
	if i := number - first; i >= 0 && i < int64(leaf.Len()) {
		if offset, keyLen, size := leaf.Entry(int(i)); keyLen == keySize && size <= PieceSize {
			return offset, size, nil
		}
	}
	return 0, 0, boltfile.Damagedf("piece %d is not in its leaf", number)
}
