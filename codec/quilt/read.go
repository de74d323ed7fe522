package quilt

import (
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
)

// Anyone can write a quilt, so every length here is checked before anything is allocated or fetched for it.

func columnSize(layout codec.Layout) int64 { return int64(layout.SliverSize(codec.Secondary)) }

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrMalformed, fmt.Errorf(format, args...))
}

func checkLayout(layout codec.Layout) error {
	if layout.Size() == 0 || layout.Size() != columnSize(layout)*int64(columnCount(layout.Shards())) {
		return malformed("no quilt has %d bytes at %d shards; read it as a blob", layout.Size(), layout.Shards())
	}
	return nil
}

// readBytes returns size bytes from off on.
func readBytes(r io.ReaderAt, off, size int64) (*bcs.Reader, error) {
	data := make([]byte, size)
	if n, err := r.ReadAt(data, off); n < len(data) {
		if err == nil || errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return nil, err
	}
	return bcs.NewReader(data), nil
}

// ReadIndex returns the patches of a quilt, in its order. columns is the blob's systematic secondary slivers, end to
// end, as Columns gives them; only those of the index are read. A blob that is no quilt gives ErrMalformed.
//
// Identifiers may be repeated, or such that ReadPatch refuses them.
func ReadIndex(layout codec.Layout, columns io.ReaderAt) ([]Patch, error) {
	if err := checkLayout(layout); err != nil {
		return nil, err
	}
	r, err := readBytes(columns, 0, indexPrefix)
	if err != nil {
		return nil, err
	}
	v, length := r.U8(), int64(r.U32())
	last, start := int64(columnCount(layout.Shards())), columnsFor(indexPrefix+length, columnSize(layout))
	switch {
	case v != version:
		return nil, malformed("it begins with version %d, and only %d is known; read it as a blob", v, version)
	case start > min(maxIndexColumns, last):
		return nil, malformed("an index of %d bytes does not fit its columns", length)
	case length > MaxIndexSize:
		return nil, malformed("its index has %d bytes, and at most %d are read; read its patches by their IDs", length, MaxIndexSize)
	}
	if r, err = readBytes(columns, indexPrefix, length); err != nil {
		return nil, err
	}
	const smallestEntry = 4
	count := r.Len(smallestEntry)
	if int64(count) > last-start {
		return nil, malformed("its index lists %d patches in %d columns", count, last-start)
	}
	patches := make([]Patch, count)
	for i := range patches {
		end, identifier := r.U16(), r.Bytes()
		tags, err := decodeTags(r)
		switch {
		case err != nil:
			return nil, malformed("entry %d of its index: %w", i, err)
		case !utf8.Valid(identifier):
			return nil, malformed("the identifier %.60q is not UTF-8", identifier)
		case int64(end) <= start || int64(end) > last:
			return nil, malformed("the patch %.60q runs from column %d to %d of %d", identifier, start, end, last)
		}
		patches[i], start = Patch{string(identifier), tags, Span{uint16(start), end}}, int64(end)
	}
	if err := r.End(); err != nil {
		return nil, malformed("its index: %w", err)
	}
	return patches, nil
}

// ReadPatch reads the header of the patch in span. The file's content is a part of columns, which is as for ReadIndex.
// Nothing outside span is ever read. Columns that hold no patch give ErrMalformed.
func ReadPatch(layout codec.Layout, columns io.ReaderAt, span Span) (File, error) {
	if err := checkLayout(layout); err != nil {
		return File{}, err
	}
	bad := func(format string, args ...any) (File, error) {
		return File{}, malformed("columns %d to %d hold no patch: %w", span.Start, span.End, fmt.Errorf(format, args...))
	}
	at, end := int64(span.Start)*columnSize(layout), int64(span.End)*columnSize(layout)
	if at == 0 || at+patchPrefix > end || end > layout.Size() {
		return bad("patches lie within columns 1 to %d, and have a header", columnCount(layout.Shards()))
	}
	r, err := readBytes(columns, at, patchPrefix)
	if err != nil {
		return File{}, err
	}
	v, length, mask := r.U8(), int64(r.U32()), r.U8()
	if at += patchPrefix; v != version || mask&^maskTagged != 0 {
		return bad("version %d with mask %d is not known", v, mask)
	} else if length > end-at {
		return bad("%d bytes do not fit them", length)
	}
	end = at + length

	// field reads a u16 size, and that many bytes.
	field := func() (*bcs.Reader, error) {
		size := int64(0)
		if at += 2; at <= end {
			r, err := readBytes(columns, at-2, 2)
			if err != nil {
				return nil, err
			}
			size = int64(r.U16())
		}
		if at += size; at > end {
			_, err := bad("its header is longer than its %d bytes", length)
			return nil, err
		}
		return readBytes(columns, at-size, size)
	}
	if r, err = field(); err != nil {
		return File{}, err
	}
	file := File{Identifier: string(r.Bytes()), Tags: map[string]string{}}
	if err := r.End(); err != nil {
		return bad("its identifier: %w", err)
	} else if err := checkIdentifier(file.Identifier); err != nil {
		return bad("%w", err)
	}
	if mask == maskTagged {
		if r, err = field(); err != nil {
			return File{}, err
		}
		if file.Tags, err = decodeTags(r); err == nil {
			err = r.End()
		}
		if err != nil {
			return bad("its tags: %w", err)
		}
	}
	file.Content = io.NewSectionReader(columns, at, end-at)
	return file, nil
}

// Columns returns the columns of a whole quilt, end to end.
func Columns(layout codec.Layout, blob io.ReaderAt) io.ReaderAt { return transposed{layout, blob} }

type transposed struct {
	layout codec.Layout
	blob   io.ReaderAt
}

func (t transposed) ReadAt(p []byte, off int64) (n int, err error) {
	if off < 0 {
		return 0, fmt.Errorf("read at negative offset %d", off)
	}
	symbol, rowSize := int64(t.layout.SymbolSize()), int64(t.layout.SliverSize(codec.Primary))
	for n < len(p) {
		at := off + int64(n)
		if at >= t.layout.Size() {
			return n, io.EOF
		}
		column, k := at/columnSize(t.layout), at%columnSize(t.layout)
		part := p[n:][:min(int64(len(p)-n), symbol-k%symbol)]
		got, err := t.blob.ReadAt(part, k/symbol*rowSize+column*symbol+k%symbol)
		if n += got; got < len(part) {
			return n, err
		}
	}
	return n, nil
}
