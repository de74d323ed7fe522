package codec

import (
	"context"

	"github.com/walrusd/walrusd/codec/internal/merkle"
	"github.com/walrusd/walrusd/codec/internal/stride"
)

// maxBands bounds the bands of hashColumns, and so the subtree roots that it holds for each row.
// bandsEach of them for a worker are enough that all workers end at about the same time.
const maxBands, bandsEach = 64, 16

// hashColumns is the encoder's second pass, which computes every root. A worker takes a band of
// columns that spans one subtree of each row's tree, so the n² leaves are never held at once.
func (e *encoder) hashColumns(ctx context.Context) error {
	l := e.layout
	n, rows := l.shards, e.hashedRows()
	height := min(merkle.Depth(max(e.work.lines, ceilDiv(n, min(maxBands, bandsEach*e.work.workers)))), merkle.Depth(n))
	bands := ceilDiv(n, 1<<height)
	subtrees := make([]merkle.Digest, bands*rows)
	forests := make([]*merkle.Forest, e.work.workers)

	err := inParallel(ctx, e.work.workers, n, 1<<height, func(worker, start, width int) error {
		if forests[worker] == nil {
			forests[worker] = merkle.NewForest(rows)
		}
		c := columnWorker{e, lineWorkers.Get().(*lineWorker), e.work.buffer(worker), forests[worker]}
		defer lineWorkers.Put(c.scratch)
		err := inParallel(ctx, 1, width, e.work.lines, func(_, first, count int) error { return c.hashChunk(start+first, count) })
		if err == nil {
			c.rowTrees.Finish(subtrees[start>>height*rows:][:rows], height)
		}
		return err
	})
	if err != nil {
		return err
	}
	roots := make([]merkle.Digest, rows)
	err = inParallel(ctx, e.work.workers, rows, 128, func(_, first, count int) error {
		forest := merkle.NewForest(count)
		for band := range bands {
			forest.Add(subtrees[band*rows+first:][:count])
		}
		forest.Finish(roots[first:][:count], merkle.Depth(bands))
		return nil
	})
	e.setRowRoots(roots)
	return err
}

// hashedRows returns the number of rows whose trees are built: the repair rows, after the source
// rows that are neither padding nor checked.
func (e *encoder) hashedRows() int {
	if e.checked != nil {
		return e.layout.shards - e.layout.rows()
	}
	return e.layout.shards - e.padding.Len()
}

// setRowRoots records the root of every row, given those of the hashed ones.
func (e *encoder) setRowRoots(hashed []merkle.Digest) {
	l := e.layout
	var zeroRow [1]merkle.Digest
	new(merkle.Grove).Roots(zeroRow[:], nil, l.shards, merkle.Gap{To: l.shards, Node: e.padding.Node})
	for row := range l.shards {
		var root merkle.Digest
		switch {
		case row >= e.padding.From && row < e.padding.To:
			root = zeroRow[0]
		case row < e.padding.From && e.checked != nil:
			root = e.checked.metadata.sliverRoot(Primary, SliverIndex(row))
		default:
			root, hashed = hashed[0], hashed[1:]
		}
		copy(e.roots[l.rootOffset(Primary, row):], root[:])
	}
}

// columnWorker is one goroutine's share of hashColumns.
type columnWorker struct {
	*encoder
	scratch  *lineWorker
	buffer   []byte // as encoder.allocateWork divides it
	rowTrees *merkle.Forest
}

// hashChunk extends and hashes some columns. The systematic ones come from the source, and the rest
// from e.repairColumns.
func (c columnWorker) hashChunk(first, count int) error {
	l := c.layout
	size := l.SliverSize(Secondary)
	sliver, sources, repairs := c.buffer[:size], c.buffer[size:][:count*size], c.buffer[(1+c.work.lines)*size:]
	systematic := max(min(l.columns()-first, count), 0)
	if systematic > 0 {
		columns := sideBySide(sources, systematic, l.symbolSize)
		if err := c.loadSystematic(columns, sliver, first, systematic); err != nil {
			return err
		}
		if err := c.extendAndHash(columns, repairs, first, systematic); err != nil {
			return err
		}
	}
	if rest := count - systematic; rest > 0 {
		if err := c.repairColumns.Get(first+systematic-l.columns(), sources[:rest*size]); err != nil {
			return err
		}
		if err := c.extendAndHash(endToEnd(sources, l.rows(), l.symbolSize), repairs, first+systematic, rest); err != nil {
			return err
		}
	}
	c.meter.advance(columnSteps * count)
	return nil
}

// loadSystematic reads some columns from the source, and stores them in e.columns if that is kept.
func (c columnWorker) loadSystematic(dst stride.Lines, sliver []byte, first, count int) error {
	l := c.layout
	s, live := l.symbolSize, c.padding.From
	for row := range live {
		off := int64(row)*int64(l.SliverSize(Primary)) + int64(first*s)
		if _, err := c.rows.ReadAt(dst.From(0, row).Data[:count*s], off); err != nil {
			return err
		}
	}
	if c.columns == nil {
		return nil
	}
	clear(sliver[live*s:])
	for i := range count {
		stride.Copy(sliver, s, dst.From(i, 0).Data, dst.Step, s, live)
		if err := c.columns.Put(first+i, sliver); err != nil {
			return err
		}
	}
	return nil
}

// extendAndHash does the work on some columns that are all systematic, or none.
func (c columnWorker) extendAndHash(sources stride.Lines, repairs []byte, first, count int) error {
	l := c.layout
	s := l.symbolSize
	for at := 0; at < count; at += c.batch {
		lines := min(c.batch, count-at)
		x := extended{sources.From(at, 0), sideBySide(repairs, lines, s)}
		l.code(Secondary).ExtendPadded(x.repairs, x.sources, c.padding.From, lines, s)
		if c.repairRows != nil && first < l.columns() {
			// These symbols are pieces of the primary slivers.
			if err := c.repairRows.PutAcross(0, (first+at)*s, repairs[:lines*l.repairSize(Secondary)], lines*s); err != nil {
				return err
			}
		}
		for line := 0; line < lines; line += l.groveSize() {
			next := line + l.groveSize()
			c.scratch.expect(l, Secondary, x, next, min(next+l.groveSize(), lines), c.padding.From)
			if err := c.hash(x.from(line), first+at+line, min(l.groveSize(), lines-line)); err != nil {
				return err
			}
		}
	}
	return nil
}

// hash records the roots of some extended columns, and gives their leaves to the rows' trees.
func (c columnWorker) hash(x extended, first, count int) error {
	l := c.layout
	live, each := c.padding.From, l.shards-c.padding.Len()
	all := c.scratch.takeLeaves(count * (each + 1))
	roots, leaves := all[:count], all[count:]
	for i := range count {
		column := leaves[i*each:][:each]
		if c.checked == nil || c.checked.leaves == nil {
			l.hashSymbols(column[:live], x.sources, i)
		} else if err := c.checked.leaves.Get(first+i, merkle.Bytes(column[:live])); err != nil {
			return err
		}
		l.hashSymbols(column[live:], x.repairs, i)
		c.rowTrees.Add(column[each-c.hashedRows():])
	}
	c.scratch.grove.Roots(roots, leaves, l.shards, c.padding)
	for i, root := range roots {
		copy(c.roots[l.rootOffset(Secondary, first+i):], root[:])
	}
	return nil
}
