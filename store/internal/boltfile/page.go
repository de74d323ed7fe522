// Package boltfile reads the pages of bbolt files itself, with plain reads and every bound checked.
// bbolt does all the writing, but cannot do this reading:
//   - It trusts every page that it maps. A damaged one can make it fault, recurse for ever or
//     allocate without bound, and the last two end the process.
//   - It needs a file's meta page and root tree, and stops at the first damage. The store must read
//     what is left of a file that may be the last copy of a blob, or that has holes punched.
//   - It locks the file, and Salvage reads those of a running node.
//
// The price is a dependency on bbolt's page layout, which is not part of its API. TestBoltLayout
// holds this package against files that bbolt has just written, and fails if the layout changes.
//
// Start with [Page] for single pages and [Open] for whole trees. [Guard] wraps calls into bbolt.
package boltfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/walrusd/walrusd/internal/disk"
)

// ErrDamaged marks an error caused by the bytes of a file, which trying again
// will not cure.
var ErrDamaged = errors.New("damaged")

// Damagedf returns an error that wraps ErrDamaged.
func Damagedf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// Facts of bbolt's file format, version 2. Its integers are in the byte order
// of the machine.
const (
	// PageSize is the page size of every file of the store.
	PageSize = 4096
	// MaxDepth is more levels than any tree of the store has.
	MaxDepth = 8

	headerSize  = 16 // page number u64, kind u16, count u16, overflow u32
	elementSize = 16
	maxPage     = 1 << 36

	kindBranch   = 0x01
	kindLeaf     = 0x02
	kindMeta     = 0x04
	kindFreelist = 0x10

	metaRoot     = headerSize + 16
	metaFreelist = headerSize + 32
	metaEnd      = headerSize + 40
	metaTx       = headerSize + 48
)

var native = binary.NativeEndian

// ReadAt fills p. Bytes that are past the end of the file, or that the medium
// has lost, count as damage.
func ReadAt(f io.ReaderAt, p []byte, offset int64) error {
	n, err := f.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF):
		return Damagedf("the file ends before byte %d", offset+int64(len(p)))
	case disk.IsUnreadable(err):
		return Damagedf("%v", err)
	}
	return err
}

// Page is the first PageSize bytes of a branch or leaf.
type Page struct {
	id  uint64 // 0 unless a page is loaded
	buf [PageSize]byte
}

func (p *Page) kind() uint16     { return native.Uint16(p.buf[8:]) }
func (p *Page) overflow() uint64 { return uint64(native.Uint32(p.buf[12:])) }

func (p *Page) read(f io.ReaderAt, id uint64) error {
	p.id = 0
	if id >= maxPage {
		return Damagedf("page number %d is out of range", id)
	}
	if err := ReadAt(f, p.buf[:], int64(id)*PageSize); err != nil {
		return err
	}
	if got := native.Uint64(p.buf[:]); got != id {
		return Damagedf("page %d calls itself %d", id, got)
	}
	return nil
}

// Load reads branch or leaf id, unless p already holds it.
func (p *Page) Load(f io.ReaderAt, id uint64) error {
	if id == p.id && id != 0 {
		return nil
	}
	if err := p.read(f, id); err != nil {
		return err
	}
	if kind := p.kind(); kind != kindBranch && kind != kindLeaf {
		return Damagedf("page %d is of kind %#x", id, kind)
	}
	if n := p.Len(); headerSize+n*elementSize > PageSize || n == 0 && !p.Leaf() {
		return Damagedf("page %d claims %d elements", id, n)
	}
	p.id = id
	return nil
}

// ID returns the number of the page that is loaded, or 0.
func (p *Page) ID() uint64 { return p.id }

// Forget makes the next Load read the file.
func (p *Page) Forget() { p.id = 0 }

// Overflow returns how many further pages, by the page's header, hold the rest of its contents.
func (p *Page) Overflow() int64 { return int64(p.overflow()) }

// Leaf reports whether the page holds values rather than children.
func (p *Page) Leaf() bool { return p.kind() == kindLeaf }

// Len returns the number of elements.
func (p *Page) Len() int { return int(native.Uint16(p.buf[10:])) }

// Child returns the first key and the page number of a branch's child i. The
// key is nil if it does not lie within the page.
func (p *Page) Child(i int) (key []byte, id uint64) {
	at := headerSize + i*elementSize
	start := int64(at) + int64(native.Uint32(p.buf[at:]))
	if end := start + int64(native.Uint32(p.buf[at+4:])); end <= PageSize {
		key = p.buf[start:end]
	}
	return key, native.Uint64(p.buf[at+8:])
}

// Entry returns where in the file a leaf's key i starts, and the sizes of that
// key and of the value which follows it.
func (p *Page) Entry(i int) (offset, keySize, valueSize int64) {
	at := headerSize + i*elementSize
	offset = int64(p.id)*PageSize + int64(at) + int64(native.Uint32(p.buf[at+4:]))
	return offset, int64(native.Uint32(p.buf[at+8:])), int64(native.Uint32(p.buf[at+12:]))
}

// CheckAppendPath checks the pages that bbolt reads and frees when it appends a top-level bucket
// after transaction tx: the meta page, the free list and the right edge of the root tree.
func CheckAppendPath(f io.ReaderAt, tx int64) error {
	var p Page
	// A commit uses page tx%2, but a copy of the file has its newest in page 0.
	for page := tx % 2; ; page-- {
		if page < 0 {
			return Damagedf("the meta page of transaction %d is gone", tx)
		}
		if err := p.read(f, uint64(page)); err != nil {
			return err
		}
		if p.kind() == kindMeta && native.Uint64(p.buf[metaTx:]) == uint64(tx) {
			break
		}
	}
	id, freelist, end := native.Uint64(p.buf[metaRoot:]), native.Uint64(p.buf[metaFreelist:]), native.Uint64(p.buf[metaEnd:])
	if err := p.read(f, freelist); err != nil {
		return err
	}
	free := uint64(p.Len())
	if free == 0xffff { // a count too large for the header is the list's first element
		free = native.Uint64(p.buf[headerSize:])
	}
	if p.kind() != kindFreelist || freelist+p.overflow() >= end || free > (p.overflow()+1)*PageSize/8 {
		return Damagedf("the free list in page %d is malformed", freelist)
	}
	for range MaxDepth {
		if err := p.Load(f, id); err != nil {
			return err
		}
		if p.overflow() > 1 || id+p.overflow() >= end { // four inline buckets can outgrow a page
			return Damagedf("page %d claims %d more pages", id, p.overflow())
		}
		if p.Leaf() {
			return nil
		}
		_, id = p.Child(p.Len() - 1)
	}
	return Damagedf("the root tree has a cycle")
}
