package client

import (
	"context"
	"io"

	"github.com/walrusd/walrusd/internal/buffers"
)

// rows reads a blob at any offset, and fetches its systematic primary slivers as they are needed. If their owners are
// down it decodes the blob, once for all later reads. It is not safe for concurrent use.
type rows struct {
	blob *Blob

	// ctx and ahead are set by expect. err is the first failure since.
	ctx   context.Context
	ahead int64
	err   error

	// window has the bytes from start on that were fetched last.
	window []byte
	start  int64
	// whole is the decoded blob, or nil, and release frees it.
	whole   *io.SectionReader
	release func()
}

// expect begins a series of reads that will go on up to end, so that their slivers are fetched together.
func (r *rows) expect(ctx context.Context, end int64) { r.ctx, r.ahead, r.err = ctx, end, nil }

// ReadAt implements io.ReaderAt.
func (r *rows) ReadAt(p []byte, off int64) (n int, err error) {
	size := r.blob.Size()
	for n < len(p) && r.err == nil {
		switch at := off + int64(n); {
		case at >= size:
			return n, io.EOF
		case r.whole != nil:
			var more int
			more, r.err = r.whole.ReadAt(p[n:n+int(min(int64(len(p)-n), size-at))], at)
			n += more
		case at >= r.start && at-r.start < int64(len(r.window)):
			n += copy(p[n:], r.window[at-r.start:])
		default:
			r.dropWindow()
			r.window, r.start, r.err = r.blob.fetchWindow(r.ctx, at, min(max(off+int64(len(p)), r.ahead), size))
			if r.err == nil && r.window == nil {
				r.err = r.decode()
			}
		}
	}
	return n, r.err
}

// decode sets whole, unless it is set.
func (r *rows) decode() (err error) {
	if r.dropWindow(); r.whole == nil {
		r.whole, r.release, err = r.blob.decode(r.ctx)
	}
	return err
}

func (r *rows) dropWindow() {
	if r.window != nil {
		buffers.Put(r.window)
		r.window = nil
	}
}

func (r *rows) close() {
	if r.dropWindow(); r.whole != nil {
		r.release()
		r.whole = nil
	}
}
