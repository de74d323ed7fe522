package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/internal/spill"
)

// columnWindow is how much of a quilt's columns is held at a time, unless one column is more.
const columnWindow = 16 << 20

// columns reads a blob's systematic secondary slivers, end to end, and fetches them as they are needed.
type columns struct {
	ctx  context.Context
	blob *Blob
	// size is the bytes of a column, and count the number of columns.
	size, count int

	mu sync.Mutex // guards all below, and is held during a fetch
	// ahead is the patches that will be read, the present one first. Their columns are fetched together.
	ahead  []quilt.Span
	window map[int][]byte
	// whole is the decoded blob, once single slivers could not be had.
	whole  *spill.Buffer
	closed bool
}

func (b *Blob) newColumns(ctx context.Context) *columns {
	layout := b.found.Meta.Layout()
	return &columns{ctx: ctx, blob: b, size: layout.SliverSize(codec.Secondary), count: codec.SliversNeeded(layout.Shards(), codec.Secondary)}
}

func (c *columns) expect(spans []quilt.Span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ahead = spans
}

func (c *columns) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.window, c.closed = nil, true; c.whole != nil {
		_ = c.whole.Close() // it only removes a temporary file
	}
}

// ReadAt implements io.ReaderAt. Package quilt reads only within the columns.
func (c *columns) ReadAt(p []byte, off int64) (n int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return 0, os.ErrClosed
	}
	size := int64(c.size)
	for n < len(p) && err == nil {
		at := off + int64(n)
		switch column := int(at / size); {
		case at < 0 || column >= c.count:
			err = io.EOF
		case c.whole != nil:
			more, err := quilt.Columns(c.blob.found.Meta.Layout(), c.whole).ReadAt(p[n:], at)
			return n + more, err
		case c.window[column] == nil:
			err = c.fetch(c.plan(column, int((off+int64(len(p))-1)/size)+1))
		default:
			n += copy(p[n:], c.window[column][at%size:])
		}
	}
	return n, err
}

// plan returns the shards of the next window: columns first to end, and then those that will be read after them.
func (c *columns) plan(first, end int) codec.ShardSet {
	place, most := codec.Place(c.blob.found.Meta.ID(), c.blob.state.Shards), max(columnWindow/c.size, 1)
	var shards []codec.ShardIndex
	add := func(first, end int) {
		for column := first; column < min(end, c.count) && len(shards) < most; column++ {
			shards = append(shards, place.Shard(codec.Secondary, codec.SliverIndex(column)))
		}
	}
	if len(c.ahead) == 0 {
		add(first, end)
	}
	for i, span := range c.ahead {
		if i > 0 {
			first = int(span.Start)
		}
		add(first, int(span.End))
	}
	return codec.NewShardSet(shards...)
}

// fetch replaces the window with the columns of those shards, or sets whole. It tries the cheapest way first: the
// owners, then a recovery from the others' symbols, then a whole read, which also asks former members.
func (c *columns) fetch(shards codec.ShardSet) error {
	b, meta := c.blob, c.blob.found.Meta
	place, window := codec.Place(meta.ID(), b.state.Shards), map[int][]byte{}
	c.window = nil
	var filling sync.Mutex // guards window
	keep := func(_ int, shards codec.ShardSet, data []byte) error {
		filling.Lock()
		defer filling.Unlock()
		for i, column := range place.Slivers(codec.Secondary, shards) {
			window[int(column)] = append([]byte(nil), data[i*c.size:][:c.size]...)
		}
		return nil
	}
	want := gather.Want{Blob: b.found, Axis: codec.Secondary, Shards: shards}
	lacking, err := b.client.gatherer.Copy(c.ctx, b.state, []gather.Want{want}, keep)
	if err != nil {
		return err
	}
	if want.Shards = lacking[0]; !want.Shards.Empty() {
		results, err := b.client.gatherer.Recover(c.ctx, b.state, []gather.Want{want}, keep)
		if err != nil {
			return err
		}
		if inconsistent, ok := errors.AsType[*codec.InconsistentError](results[0]); ok {
			b.reportInconsistency(c.ctx, inconsistent.Proof)
			return fmt.Errorf("%w: the writer of %s did not encode it correctly, and it cannot be read", ErrInconsistent, meta.ID())
		} else if results[0] != nil {
			return c.decode()
		}
	}
	c.window = window
	return nil
}

func (c *columns) decode() error {
	whole := spill.NewBuffer(c.blob.client.codec.TempDir, columnWindow)
	if err := c.blob.Read(c.ctx, whole); err != nil {
		return errors.Join(err, whole.Close())
	}
	c.whole = whole
	return nil
}
