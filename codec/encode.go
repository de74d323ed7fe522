package codec

import (
	"context"
	"math/bits"

	"github.com/walrusd/walrusd/codec/internal/merkle"
	"github.com/walrusd/walrusd/codec/internal/stride"
	"github.com/walrusd/walrusd/codec/internal/table"
)

const (
	// A chunk is the extended rows or columns that a worker holds at a time. cachedChunk fits in
	// the processor's cache. spilledChunk is for slivers in a temporary file, where a larger chunk
	// makes for fewer and larger reads and writes.
	cachedChunk  = 5 << 20
	spilledChunk = 40 << 20
	chunkLines   = 32

	// maxBuffered is the largest blob that is first read into memory whole. A small blob's columns
	// are too narrow to read from the source one by one.
	maxBuffered = 16 << 20
	// hashSlack lets the hash kernels read past the last symbol without a copy.
	hashSlack = 128

	// columnSteps is how many steps of progress a column counts for. A row counts 1: it is not
	// hashed.
	columnSteps = 3
)

func encodeSteps(l Layout) int { return l.rows() + columnSteps*l.shards }

// workerMemory is the number of workers for a pass over the matrix, and a buffer for each.
type workerMemory struct {
	workers int
	lines   int // in a chunk; a power of two
	each    int // bytes for a worker
	memory  []byte
	free    func()
}

// newWorkerMemory takes a share of budget for workers that each hold lineSize bytes for every line
// of a chunk, plus extra bytes. The share is larger if the slivers spill to a file, and so use no
// memory.
func newWorkerMemory(budget int64, spilled bool, lineSize, extra int) (*workerMemory, error) {
	chunk, share := int64(cachedChunk), budget/5
	if spilled {
		chunk, share = spilledChunk, budget/5*3
	}
	lines := max(min(min(chunk, share/2)/int64(lineSize), chunkLines), 1)
	c := &workerMemory{lines: 1 << (bits.Len64(uint64(lines)) - 1)}
	c.each = c.lines*lineSize + extra + hashSlack
	c.workers = workersWithin(share, c.each)
	var err error
	c.memory, c.free, err = table.Allocate(c.workers * c.each)
	return c, err
}

func (c *workerMemory) buffer(worker int) []byte {
	return c.memory[worker*c.each : (worker+1)*c.each : (worker+1)*c.each]
}

// encoder makes two passes. The first extends the source rows, which completes
// the secondary slivers. The second extends all n of those, and hashes each
// symbol once, for both its column's tree and its row's.
type encoder struct {
	*Encoded
	work  *workerMemory
	meter *meter
	roots []byte
	// padding is the source rows after the blob's end, with the leaf of their symbols. They are
	// zero, and so are neither extended nor hashed.
	padding merkle.Gap
	// checked, unless nil, has the other source rows extended and hashed already.
	checked *checkedRows
	// batch is how many columns of a chunk are extended at a time.
	batch int
}

// encode encodes a matrix. Unless keep is set, the result has the metadata but not all slivers.
func encode(ctx context.Context, rows padded, l Layout, o Options, keep bool, meter *meter) (*Encoded, error) {
	return (&encoder{Encoded: &Encoded{layout: l, rows: rows}, meter: meter}).encode(ctx, o, keep)
}

// encodeChecked is encode, without keep, for a blob whose rows are all in checked. Closing the
// result closes checked.repairColumns.
func encodeChecked(ctx context.Context, rows padded, checked *checkedRows, o Options, meter *meter) (*Encoded, error) {
	e := &Encoded{layout: checked.metadata.layout, rows: rows, repairColumns: checked.repairColumns}
	return (&encoder{Encoded: e, meter: meter, checked: checked}).encode(ctx, o, false)
}

func (e *encoder) encode(ctx context.Context, o Options, keep bool) (_ *Encoded, err error) {
	l, budget := e.layout, o.memory()
	if err := l.check(); err != nil {
		return nil, err
	}
	if _, inTable := e.rows.src.(*table.Table); !inTable && e.rows.size <= min(maxBuffered, budget/8) {
		if e.rows, err = e.rows.buffered(); err != nil {
			return nil, err
		}
		budget -= e.rows.size
	}
	if err := e.allocateWork(budget, keep); err != nil {
		return nil, err
	}
	defer e.work.free()
	e.roots = make([]byte, l.shards*pairSize)
	e.padding = merkle.Gap{From: l.liveRows(e.rows.size), To: l.rows(), Node: l.zeroLeaf()}
	if err := e.run(ctx, budget-int64(len(e.work.memory)), o.TempDir, keep); err != nil {
		_ = e.Close() // the first error is the cause
		return nil, err
	}
	return e.Encoded, nil
}

// allocateWork gives each worker room for one secondary sliver, for the sources of a chunk of
// columns, and for the repair symbols of a batch of them. Repair symbols that are kept go to their
// table a whole chunk at a time. Those that are only hashed should stay in the cache.
func (e *encoder) allocateWork(budget int64, keep bool) (err error) {
	l := e.layout
	columnSize, repairSize := l.SliverSize(Secondary), l.repairSize(Secondary)
	crossed := int64(l.shards-l.columns()) * int64(columnSize)
	if keep {
		crossed += int64(l.shards-l.rows()) * int64(l.SliverSize(Primary))
	}
	spilled := e.checked == nil && crossed > budget/8*7
	if keep || spilled {
		if e.work, err = newWorkerMemory(budget, spilled, columnSize+repairSize, columnSize); err == nil {
			e.batch = e.work.lines
		}
		return err
	}
	e.batch = min(l.batchSize(Secondary), chunkLines)
	e.work, err = newWorkerMemory(budget, false, columnSize, columnSize+e.batch*repairSize)
	return err
}

func (e *encoder) run(ctx context.Context, budget int64, dir string, keep bool) (err error) {
	l := e.layout
	newTable := func(lines int, axis Axis) (t *table.Table) {
		if err == nil {
			if t, err = table.New(lines, l.SliverSize(axis), budget, dir); err == nil {
				budget -= t.Resident()
			}
		}
		return t
	}
	// The repair tables get memory first: they are written in small pieces, which is slow in a
	// file.
	if e.checked == nil {
		e.repairColumns = newTable(l.shards-l.columns(), Secondary)
	}
	if keep {
		e.repairRows = newTable(l.shards-l.rows(), Primary)
		e.columns = newTable(l.columns(), Secondary)
	}
	if err != nil {
		return err
	}
	if e.checked != nil {
		e.meter.advance(l.rows())
	} else if err := inParallel(ctx, e.work.workers, l.rows(), e.rowsInChunk(), e.extendRows); err != nil {
		return err
	}
	if err := e.hashColumns(ctx); err != nil {
		return err
	}
	e.metadata, err = NewMetadata(l, e.roots)
	return err
}

func (e *encoder) rowsInChunk() int {
	return min(e.work.each/(e.layout.shards*e.layout.symbolSize), e.batch)
}

// extendRows stores the repair symbols of some source rows.
func (e *encoder) extendRows(worker, first, count int) error {
	l := e.layout
	s, rowSize := l.symbolSize, l.SliverSize(Primary)
	chunk := e.work.buffer(worker)[:count*l.shards*s]
	rows, repairs := chunk[:count*rowSize], chunk[count*rowSize:]
	if first >= e.padding.From {
		clear(repairs)
	} else if _, err := e.rows.ReadAt(rows, int64(first)*int64(rowSize)); err != nil {
		return err
	} else {
		l.code(Primary).Extend(sideBySide(repairs, count, s), endToEnd(rows, l.columns(), s), count, s)
	}
	e.meter.advance(count)
	return e.repairColumns.PutAcross(0, first*s, repairs, count*s)
}

// sideBySide views data as interleaved lines: symbol 0 of every line, then symbol 1, and so on.
func sideBySide(data []byte, lines, size int) stride.Lines {
	return stride.Lines{Data: data, Line: size, Step: lines * size}
}

// endToEnd views data as lines of that many symbols, one after the other.
func endToEnd(data []byte, symbols, size int) stride.Lines {
	return stride.Lines{Data: data, Line: symbols * size, Step: size}
}
