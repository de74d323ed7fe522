package quilt

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"sort"
	"strings"
	"unicode/utf8"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
)

// runSize is the most that ReadAt takes from one file at once, when it is asked for whole rows.
const runSize = 128 << 10

// Quilt is the bytes of a quilt, which it reads from its files whenever it is asked for them. It holds only the
// index and the patches' headers, and is safe for concurrent use if the files are.
type Quilt struct {
	layout  codec.Layout
	patches []Patch
	// columns has the piece that each column belongs to. The columns past its end are zero.
	columns []*piece
}

// piece is the index or a patch: its header, then its content, if it has any.
type piece struct {
	header  []byte
	content *io.SectionReader
	name    string
	start   int
}

func (p *piece) size() int64 {
	if p.content == nil {
		return int64(len(p.header))
	}
	return int64(len(p.header)) + p.content.Size()
}

// New lays files out as a quilt for that many shards. Their order does not count. It reads none of their contents,
// which must not change while the quilt is in use. Files that no quilt can hold give ErrBadFiles.
func New(shards int, files []File) (*Quilt, error) {
	if _, err := codec.NewLayout(shards, 0); err != nil {
		return nil, err
	}
	q, err := arrange(shards, slices.SortedFunc(slices.Values(files), func(a, b File) int { return strings.Compare(a.Identifier, b.Identifier) }))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrBadFiles, err)
	}
	return q, nil
}

// arrange is New for files that are in the quilt's order.
func arrange(shards int, files []File) (*Quilt, error) {
	if len(files) == 0 {
		return nil, errors.New("there are no files")
	}
	if most := MaxFiles(shards); len(files) > most {
		return nil, fmt.Errorf("there are %d files, and %d shards hold at most %d in a quilt; make several", len(files), shards, most)
	}
	q, index := &Quilt{patches: make([]Patch, len(files))}, new(piece)
	pieces := []*piece{index}
	for i, file := range files {
		if i > 0 && file.Identifier == files[i-1].Identifier {
			return nil, fmt.Errorf("two files have the identifier %.60q; give each its own", file.Identifier)
		}
		header, err := encodePatchHeader(file)
		if err != nil {
			return nil, err
		}
		pieces = append(pieces, &piece{header: header, content: file.Content, name: file.Identifier})
		q.patches[i] = Patch{Identifier: file.Identifier, Tags: map[string]string{}}
		maps.Copy(q.patches[i].Tags, file.Tags)
	}
	// The index's size does not depend on the columns in it, so a first encoding without them measures it.
	if index.header = encodeIndex(q.patches); len(index.header)-indexPrefix > MaxIndexSize {
		return nil, fmt.Errorf("the identifiers and tags take %d bytes, and at most %d fit; shorten them", len(index.header)-indexPrefix, MaxIndexSize)
	}
	var err error
	if q.layout, err = smallestLayout(shards, pieces); err != nil {
		return nil, err
	}
	for i, p := range pieces {
		p.start = len(q.columns)
		for range columnsFor(p.size(), columnSize(q.layout)) {
			q.columns = append(q.columns, p)
		}
		if p != index {
			q.patches[i-1].Span = Span{uint16(p.start), uint16(len(q.columns))}
		}
	}
	index.header = encodeIndex(q.patches)
	return q, nil
}

// smallestLayout finds the least symbol size at which the pieces fit, the first of which is the index.
func smallestLayout(shards int, pieces []*piece) (codec.Layout, error) {
	rows, columns := int64(rowCount(shards)), int64(columnCount(shards))
	// Symbol sizes are even, and a larger one never takes more columns.
	sizes := int(codec.MaxBlobSize(shards) / (rows * columns) / 2)
	symbolSize := func(i int) int64 { return 2 * int64(i+1) }
	found := sort.Search(sizes, func(i int) bool {
		size, used := rows*symbolSize(i), int64(0)
		for _, p := range pieces {
			used += columnsFor(p.size(), size)
		}
		return used <= columns && columnsFor(pieces[0].size(), size) <= maxIndexColumns
	})
	if found == sizes {
		return codec.Layout{}, fmt.Errorf("the files do not fit the %d columns of %d bytes that %d shards have at most; store the large ones as blobs",
			columns, rows*symbolSize(sizes-1), shards)
	}
	return codec.NewLayout(shards, rows*columns*symbolSize(found))
}

func encodeIndex(patches []Patch) []byte {
	body := bcs.Buffer{}.Len(len(patches))
	for _, p := range patches {
		body = body.U16(p.End).Text(p.Identifier).Raw(encodeTags(p.Tags))
	}
	return bcs.Buffer{version}.U32(uint32(len(body))).Raw(body)
}

func encodePatchHeader(file File) ([]byte, error) {
	if err := checkIdentifier(file.Identifier); err != nil {
		return nil, fmt.Errorf("%w; give the file another", err)
	}
	if file.Content == nil || file.Content.Size() < 0 {
		return nil, fmt.Errorf("%.60q has no Content; give an empty file an empty reader", file.Identifier)
	}
	identifier, mask := bcs.Buffer{}.Text(file.Identifier), uint8(0)
	fields := bcs.Buffer{}.U16(uint16(len(identifier))).Raw(identifier)
	if len(file.Tags) > 0 {
		for key, value := range file.Tags {
			if !utf8.ValidString(key) || !utf8.ValidString(value) {
				return nil, fmt.Errorf("the tag %.60q of %.60q is not UTF-8", key, file.Identifier)
			}
		}
		tags := encodeTags(file.Tags)
		if len(tags) > maxTags {
			return nil, fmt.Errorf("the tags of %.60q take %d bytes, and at most %d fit; shorten them", file.Identifier, len(tags), maxTags)
		}
		fields, mask = fields.U16(uint16(len(tags))).Raw(tags), maskTagged
	}
	if file.Content.Size() > math.MaxUint32-int64(len(fields)) {
		return nil, fmt.Errorf("%.60q has %d bytes, and a patch holds under 4 GiB; store it as a blob", file.Identifier, file.Content.Size())
	}
	return bcs.Buffer{version}.U32(uint32(int64(len(fields)) + file.Content.Size())).U8(mask).Raw(fields), nil
}

// Layout returns the layout of the quilt as a blob, and so its size.
func (q *Quilt) Layout() codec.Layout { return q.layout }

// Patches returns the index, which is sorted by the identifiers' bytes. The caller must not change it.
func (q *Quilt) Patches() []Patch { return q.patches }

// ReadAt implements io.ReaderAt.
func (q *Quilt) ReadAt(p []byte, off int64) (n int, err error) {
	if off < 0 {
		return 0, fmt.Errorf("read at negative offset %d", off)
	}
	symbol, rowSize := int64(q.layout.SymbolSize()), int64(q.layout.SliverSize(codec.Primary))
	for n < len(p) {
		at, rest := off+int64(n), p[n:]
		if at >= q.layout.Size() {
			return n, io.EOF
		}
		row, within := at/rowSize, at%rowSize
		rows := min(int64(len(rest))/rowSize, (q.layout.Size()-at)/rowSize, runSize/symbol)
		if within == 0 && rows > 1 {
			rest = rest[:rows*rowSize]
			err = q.readRows(rest, row, rows)
		} else {
			rest = rest[:min(int64(len(rest)), symbol-within%symbol)]
			err = q.readColumn(rest, int(within/symbol), row*symbol+within%symbol)
		}
		if err != nil {
			return n, err
		}
		n += len(rest)
	}
	return n, nil
}

// readRows fills p with whole rows. It reads each file once for each column, and not for each symbol, which may be two bytes.
func (q *Quilt) readRows(p []byte, first, rows int64) error {
	symbol, rowSize := q.layout.SymbolSize(), q.layout.SliverSize(codec.Primary)
	run := make([]byte, int(rows)*symbol)
	for column := range columnCount(q.layout.Shards()) {
		if err := q.readColumn(run, column, first*int64(symbol)); err != nil {
			return err
		}
		for row := range int(rows) {
			copy(p[row*rowSize+column*symbol:], run[row*symbol:][:symbol])
		}
	}
	return nil
}

// readColumn fills p with a column's bytes from off on.
func (q *Quilt) readColumn(p []byte, column int, off int64) error {
	if column >= len(q.columns) {
		clear(p)
		return nil
	}
	from := q.columns[column]
	off += int64(column-from.start) * columnSize(q.layout)
	if off < int64(len(from.header)) {
		n := copy(p, from.header[off:])
		p, off = p[n:], off+int64(n)
	}
	content := p[:max(min(int64(len(p)), from.size()-off), 0)]
	clear(p[len(content):])
	if len(content) == 0 {
		return nil
	}
	switch n, err := from.content.ReadAt(content, off-int64(len(from.header))); {
	case n == len(content):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return fmt.Errorf("%.60q has fewer than its %d bytes (did it shrink while being read?): %w", from.name, from.content.Size(), io.ErrUnexpectedEOF)
	default:
		return fmt.Errorf("read %.60q: %w", from.name, err)
	}
}
