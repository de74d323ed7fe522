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

	// maxBands bounds the bands of hashColumns, and so the subtree roots that it holds for each
	// row.
	maxBands = 64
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
}

// encode encodes a matrix. Unless keep is set, the result has the metadata but not all slivers.
func encode(ctx context.Context, rows padded, l Layout, o Options, keep bool, meter *meter) (*Encoded, error) {
	if err := l.check(); err != nil {
		return nil, err
	}
	budget := o.memory()
	if rows.size <= min(maxBuffered, budget/8) {
		var err error
		if rows, err = rows.buffered(); err != nil {
			return nil, err
		}
		budget -= rows.size
	}
	crossed := int64(l.shards-l.columns()) * int64(l.SliverSize(Secondary))
	if keep {
		crossed += int64(l.shards-l.rows()) * int64(l.SliverSize(Primary))
	}
	work, err := newWorkerMemory(budget, crossed > budget/8*7, l.shards*l.symbolSize, l.SliverSize(Secondary))
	if err != nil {
		return nil, err
	}
	defer work.free()
	e := &encoder{Encoded: &Encoded{layout: l, rows: rows}, work: work, meter: meter, roots: make([]byte, l.shards*pairSize)}
	if err := e.run(ctx, budget-int64(len(work.memory)), o.TempDir, keep); err != nil {
		_ = e.Close() // the first error is the cause
		return nil, err
	}
	return e.Encoded, nil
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
	e.repairColumns = newTable(l.shards-l.columns(), Secondary)
	if keep {
		e.repairRows = newTable(l.shards-l.rows(), Primary)
		e.columns = newTable(l.columns(), Secondary)
	}
	if err != nil {
		return err
	}
	if err := inParallel(ctx, e.work.workers, l.rows(), e.work.lines, e.extendRows); err != nil {
		return err
	}
	if err := e.hashColumns(ctx); err != nil {
		return err
	}
	e.metadata, err = NewMetadata(l, e.roots)
	return err
}

// extendRows stores the repair symbols of some source rows.
func (e *encoder) extendRows(worker, first, count int) error {
	l := e.layout
	s, rowSize := l.symbolSize, l.SliverSize(Primary)
	chunk := e.work.buffer(worker)[:count*l.shards*s]
	rows, repairs := chunk[:count*rowSize], chunk[count*rowSize:]
	if _, err := e.rows.ReadAt(rows, int64(first)*int64(rowSize)); err != nil {
		return err
	}
	l.code(Primary).Extend(sideBySide(repairs, count, s), endToEnd(rows, l.columns(), s), count, s)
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

// hashColumns computes every root. A worker takes a band of columns that spans
// one subtree of each row's tree, so the n² leaves are never held at once.
func (e *encoder) hashColumns(ctx context.Context) error {
	n := e.layout.shards
	height := min(merkle.Depth(max(e.work.lines, ceilDiv(n, maxBands))), merkle.Depth(n))
	bands := ceilDiv(n, 1<<height)
	subtrees := make([]merkle.Digest, bands*n)
	trees, forests := make([]*merkle.Tree, e.work.workers), make([]*merkle.Forest, e.work.workers)

	err := inParallel(ctx, e.work.workers, n, 1<<height, func(worker, start, width int) error {
		if trees[worker] == nil {
			trees[worker], forests[worker] = merkle.NewTree(n), merkle.NewForest(n)
		}
		err := inParallel(ctx, 1, width, e.work.lines, func(_, first, count int) error {
			return e.hashChunk(e.work.buffer(worker), start+first, count, trees[worker], forests[worker])
		})
		if err == nil {
			forests[worker].Finish(subtrees[start>>height*n:][:n], height)
		}
		return err
	})
	if err != nil {
		return err
	}
	return inParallel(ctx, e.work.workers, n, 128, func(_, first, count int) error {
		forest, roots := merkle.NewForest(count), make([]merkle.Digest, count)
		for band := range bands {
			forest.Add(subtrees[band*n+first:][:count])
		}
		forest.Finish(roots, merkle.Depth(bands))
		for i, root := range roots {
			copy(e.roots[e.layout.rootOffset(Primary, first+i):], root[:])
		}
		return nil
	})
}

// hashChunk extends some columns, records their roots, and gives their leaves
// to the rows' trees.
func (e *encoder) hashChunk(buf []byte, first, count int, tree *merkle.Tree, rowTrees *merkle.Forest) error {
	l := e.layout
	s := l.symbolSize
	sliver, chunk := buf[:l.SliverSize(Secondary)], buf[l.SliverSize(Secondary):][:count*l.shards*s]
	columns := sideBySide(chunk, count, s)
	systematic := max(min(l.columns()-first, count), 0)
	if err := e.loadColumns(columns, sliver, first, systematic, count); err != nil {
		return err
	}
	repairs := columns.From(0, l.rows())
	l.code(Secondary).Extend(repairs, columns, count, s)
	if err := e.keepRepairRows(repairs, first, systematic); err != nil {
		return err
	}
	for i := range count {
		merkle.HashLeaves(tree.Leaves(), columns.From(i, 0).Data, columns.Step, s)
		root := tree.Build()
		copy(e.roots[l.rootOffset(Secondary, first+i):], root[:])
		rowTrees.Add(tree.Leaves())
	}
	e.meter.advance(columnSteps * count)
	return nil
}

// loadColumns fills dst with count secondary slivers from first on. The leading systematic ones are
// read from the source, and stored in e.columns if that is kept. The rest come from
// e.repairColumns.
func (e *encoder) loadColumns(dst stride.Lines, sliver []byte, first, systematic, count int) error {
	l := e.layout
	s := l.symbolSize
	for row := 0; row < l.rows() && systematic > 0; row++ {
		off := int64(row)*int64(l.SliverSize(Primary)) + int64(first*s)
		if _, err := e.rows.ReadAt(dst.From(0, row).Data[:systematic*s], off); err != nil {
			return err
		}
	}
	for i := 0; i < systematic && e.columns != nil; i++ {
		stride.Copy(sliver, s, dst.From(i, 0).Data, dst.Step, s, l.rows())
		if err := e.columns.Put(first+i, sliver); err != nil {
			return err
		}
	}
	for i := systematic; i < count; i++ {
		if err := e.repairColumns.GetAcross(first+i-l.columns(), 0, sliver, len(sliver)); err != nil {
			return err
		}
		stride.Copy(dst.From(i, 0).Data, dst.Step, sliver, s, s, l.rows())
	}
	return nil
}

// keepRepairRows stores the repair symbols of the leading systematic columns of
// a chunk, which are pieces of the primary slivers.
func (e *encoder) keepRepairRows(repairs stride.Lines, first, systematic int) error {
	if e.repairRows == nil || systematic == 0 {
		return nil
	}
	offset, size := first*e.layout.symbolSize, systematic*e.layout.symbolSize
	if size == repairs.Step {
		return e.repairRows.PutAcross(0, offset, repairs.Data, size)
	}
	for row := range e.layout.shards - e.layout.rows() {
		if err := e.repairRows.PutAcross(row, offset, repairs.From(0, row).Data[:size], size); err != nil {
			return err
		}
	}
	return nil
}
