package codec

import (
	"bufio"
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"github.com/walrusd/walrusd/codec/internal/table"
)

// Encoded holds all slivers of a blob, in memory or in temporary files.
type Encoded struct {
	metadata *Metadata
	layout   Layout
	closed   atomic.Bool

	rows          padded       // the systematic primary slivers
	repairRows    *table.Table // the other primary slivers
	columns       *table.Table // the systematic secondary slivers
	repairColumns *table.Table // the other secondary slivers
}

// ComputeMetadata returns the metadata, and so the ID, of the blob in the first
// layout.Size() bytes of src.
func ComputeMetadata(ctx context.Context, src io.ReaderAt, layout Layout, o Options) (*Metadata, error) {
	e, err := encode(ctx, padded{src, layout.size}, layout, o, false, newMeter(o, layout, encodeSteps(layout)))
	if err != nil {
		return nil, err
	}
	return e.metadata, e.Close()
}

// Encode encodes the blob in the first layout.Size() bytes of src, which must
// stay readable and unchanged until the result is closed.
func Encode(ctx context.Context, src io.ReaderAt, layout Layout, o Options) (*Encoded, error) {
	return encode(ctx, padded{src, layout.size}, layout, o, true, newMeter(o, layout, encodeSteps(layout)))
}

// Metadata returns the blob's metadata.
func (e *Encoded) Metadata() *Metadata { return e.metadata }

// minWrite is the size up to which small slivers are joined into one write.
const minWrite = 64 << 10

var joiners = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, minWrite) }}

// WriteSlivers writes those slivers to w, end to end. As io.Writer demands, w must not keep the
// slices that it is given: Close unmaps their memory.
func (e *Encoded) WriteSlivers(w io.Writer, axis Axis, indexes []SliverIndex) error {
	if err := e.layout.checkIndexes(axis, indexes); err != nil {
		return err
	}
	if e.closed.Load() {
		return os.ErrClosed
	}
	if e.layout.SliverSize(axis) >= minWrite {
		return e.writeAdjacent(w, axis, indexes)
	}
	joiner := joiners.Get().(*bufio.Writer)
	defer joiners.Put(joiner)
	defer joiner.Reset(nil)
	joiner.Reset(w)
	if err := e.writeAdjacent(joiner, axis, indexes); err != nil {
		return err
	}
	return joiner.Flush()
}

// writeAdjacent writes the slivers, with one copy for each group that is stored side by side.
func (e *Encoded) writeAdjacent(w io.Writer, axis Axis, indexes []SliverIndex) error {
	systematic, size := SliversNeeded(e.layout.shards, axis), int64(e.layout.SliverSize(axis))
	for len(indexes) > 0 {
		first, count := int(indexes[0]), 1
		for count < len(indexes) && int(indexes[count]) == first+count && first+count != systematic {
			count++
		}
		var err error
		switch {
		case axis == Primary && first < systematic:
			err = table.CopyRange(w, e.rows, int64(first)*size, int64(first+count)*size)
		case axis == Primary:
			err = e.repairRows.WriteLines(w, first-systematic, count)
		case first < systematic:
			err = e.columns.WriteLines(w, first, count)
		default:
			err = e.repairColumns.WriteLines(w, first-systematic, count)
		}
		if err != nil {
			return err
		}
		indexes = indexes[count:]
	}
	return nil
}

// Close frees the slivers. It does not wait for calls of WriteSlivers, which
// finish or fail.
func (e *Encoded) Close() error {
	e.closed.Store(true)
	return closeTables(e.repairRows, e.columns, e.repairColumns)
}

func closeTables(tables ...*table.Table) (err error) {
	for _, t := range tables {
		if t != nil {
			err = errors.Join(err, t.Close())
		}
	}
	return err
}
