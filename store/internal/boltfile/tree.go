package boltfile

import (
	"bytes"
	"cmp"
	"errors"
	"hash/fnv"
	"io"
)

const (
	magic   = 0xed0cdaed
	metaSum = headerSize + 56

	flagBucket = 0x01
	bucketSize = 16 // root page u64, sequence u64; a root of 0 is followed by the bucket's only page

	maxNodePages = 16 << 10
)

// File reads the trees of a bbolt file without a map or a lock.
type File struct {
	src   io.ReaderAt
	pages uint64 // the page count of the newest commit, or of the file if that is less
	root  uint64

	// Tx is the newest transaction whose meta page is intact, and Size the
	// bytes that it needs.
	Tx   int64
	Size int64
	// Doubtful says that the other meta page is damaged, and may have been newer.
	Doubtful bool
}

// Open reads the meta pages of a file of size bytes.
func Open(src io.ReaderAt, size int64) (*File, error) {
	f := &File{src: src, Tx: -1}
	var p Page
	for id := range uint64(2) {
		err := p.read(src, id)
		if err != nil && !errors.Is(err, ErrDamaged) {
			return nil, err
		}
		sum := fnv.New64a()
		sum.Write(p.buf[headerSize:metaSum])
		end := native.Uint64(p.buf[metaEnd:])
		if err != nil || native.Uint32(p.buf[headerSize:]) != magic || native.Uint64(p.buf[metaSum:]) != sum.Sum64() || end > maxPage {
			f.Doubtful = true
		} else if tx := int64(native.Uint64(p.buf[metaTx:])); tx > f.Tx {
			f.Tx, f.Size, f.root, f.pages = tx, int64(end)*PageSize, native.Uint64(p.buf[metaRoot:]), min(end, uint64(size/PageSize))
		}
	}
	if f.Tx < 0 {
		return nil, Damagedf("both meta pages are unreadable")
	}
	return f, nil
}

// Bucket is a top-level bucket.
type Bucket struct {
	Name []byte
	// Root is 0 for a bucket so small that it has no page of its own.
	Root   uint64
	inline []byte
}

// Buckets lists the top-level buckets. It goes on past damage, and returns the first error too.
func (f *File) Buckets() (buckets []Bucket, err error) {
	w := walker{File: f, budget: f.pages}
	w.visit = func(key, value []byte, flags uint32) {
		if flags != flagBucket || len(value) < bucketSize {
			w.fail(Damagedf("the root tree holds something other than a bucket"))
			return
		}
		buckets = append(buckets, Bucket{bytes.Clone(key), native.Uint64(value), bytes.Clone(value[bucketSize:])})
	}
	w.page(f.root, 0)
	return buckets, w.err
}

// Walk calls visit for each record of a bucket, in order. The slices are valid only during the
// call. Walk goes on past damage, and returns the first error.
func (f *File) Walk(b Bucket, visit func(key, value []byte)) error {
	w := walker{File: f, budget: f.pages}
	w.visit = func(key, value []byte, flags uint32) {
		if flags != 0 {
			w.fail(Damagedf("a record of bucket %q has flags %#x", b.Name, flags))
			return
		}
		visit(key, value)
	}
	if b.Root == 0 {
		w.node(b.inline, 0)
	} else {
		w.page(b.Root, 0)
	}
	return w.err
}

type walker struct {
	*File
	visit  func(key, value []byte, flags uint32)
	budget uint64 // pages that may still be read; only a cycle reads more than the file has
	last   []byte // the key last visited
	err    error
}

func (w *walker) fail(err error) { w.err = cmp.Or(w.err, err) }

func (w *walker) page(id uint64, depth int) {
	var p Page
	if id >= w.pages || depth == MaxDepth || w.budget == 0 {
		w.fail(Damagedf("page %d is past the end, or in a cycle", id))
		return
	}
	w.budget--
	if err := p.Load(w.src, id); err != nil {
		w.fail(err)
		return
	}
	node := p.buf[:]
	if more := p.overflow(); more > min(w.budget, w.pages-id-1, maxNodePages) {
		w.fail(Damagedf("page %d claims %d more pages", id, more))
		return
	} else if more > 0 {
		w.budget -= more
		node = make([]byte, (1+more)*PageSize)
		if err := ReadAt(w.src, node, int64(id)*PageSize); err != nil {
			w.fail(err)
			return
		}
	}
	w.node(node, depth)
}

func (w *walker) node(node []byte, depth int) {
	if len(node) < headerSize || headerSize+int(native.Uint16(node[10:]))*elementSize > len(node) {
		w.fail(Damagedf("a page is shorter than its elements"))
		return
	}
	leaf := native.Uint16(node[8:]) == kindLeaf
	for i := range int(native.Uint16(node[10:])) {
		element := node[headerSize+i*elementSize:]
		field := func(n int) int64 { return int64(native.Uint32(element[4*n:])) }
		if !leaf {
			w.page(native.Uint64(element[8:]), depth+1)
			continue
		}
		split := field(1) + field(2)
		end := split + field(3)
		if end > int64(len(element)) || bytes.Compare(element[field(1):split], w.last) <= 0 {
			w.fail(Damagedf("a record is outside its page, or out of order"))
			continue
		}
		w.last = append(w.last[:0], element[field(1):split]...)
		w.visit(element[field(1):split], element[split:end], uint32(field(0)))
	}
}
