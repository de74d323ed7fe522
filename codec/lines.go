package codec

import (
	"slices"
	"sync"

	"github.com/walrusd/walrusd/codec/internal/blake"
	"github.com/walrusd/walrusd/codec/internal/merkle"
	"github.com/walrusd/walrusd/codec/internal/stride"
)

const (
	// batchBytes is how much of the extended lines a worker holds at a time.
	batchBytes = 1 << 20
	// batchLines is enough lines to fill the vector blocks of package rs at any symbol size.
	batchLines = 64
	// groveLeaves is how many leaves are hashed into their roots at a time, so that the trees stay
	// in the processor's cache.
	groveLeaves = 4 << 10
)

// batchSize returns how many lines of an axis are extended at a time.
func (l Layout) batchSize(axis Axis) int {
	return max(min(batchBytes/l.repairSize(axis), batchLines), 1)
}

// repairSize returns the size of the symbols that extend a sliver of an axis.
func (l Layout) repairSize(axis Axis) int { return l.shards*l.symbolSize - l.SliverSize(axis) }

// groveSize returns how many lines are hashed at a time.
func (l Layout) groveSize() int { return max(groveLeaves/l.shards, 1) }

// zeroLeaf returns the leaf of a symbol that is all zero.
func (l Layout) zeroLeaf() merkle.Digest { return blake.Leaf(make([]byte, l.symbolSize)) }

// extended is some rows or columns with their repair symbols.
type extended struct{ sources, repairs stride.Lines }

// from returns the lines from that one on.
func (x extended) from(line int) extended {
	return extended{x.sources.From(line, 0), x.repairs.From(line, 0)}
}

// lineWorker is the memory in which one goroutine extends lines and hashes them.
type lineWorker struct {
	repairs []byte
	leaves  []merkle.Digest
	grove   merkle.Grove
}

var lineWorkers = sync.Pool{New: func() any { return new(lineWorker) }}

// extend extends some slivers that lie end to end, and are zero after their first live symbols.
// The result is valid until the next call.
func (w *lineWorker) extend(l Layout, axis Axis, slivers []byte, live int) extended {
	s, count := l.symbolSize, len(slivers)/l.SliverSize(axis)
	if size := count * l.repairSize(axis); len(w.repairs) < size+hashSlack {
		w.repairs = make([]byte, size+hashSlack)
	}
	k := l.sliverSymbols(axis)
	x := extended{endToEnd(slivers, k, s), endToEnd(w.repairs, l.shards-k, s)}
	l.code(axis).ExtendPadded(x.repairs, x.sources, live, count, s)
	return x
}

// takeLeaves returns room for that many leaves, valid until the next call.
func (w *lineWorker) takeLeaves(count int) []merkle.Digest {
	w.leaves = slices.Grow(w.leaves[:0], count)[:count]
	return w.leaves
}

// hashSymbols sets leaves to those of the leading symbols of a line.
func (l Layout) hashSymbols(leaves []merkle.Digest, symbols stride.Lines, line int) {
	merkle.HashLeaves(leaves, symbols.From(line, 0).Data, symbols.Step, l.symbolSize)
}

// expect tells the grove which lines are hashed after the ones at hand: those of x from first up to
// end, of which live sources are not padding.
func (w *lineWorker) expect(l Layout, axis Axis, x extended, first, end, live int) {
	for line := first; line < end; line++ {
		next := x.from(line)
		w.grove.Expect(live, next.sources.Data, next.sources.Step, l.symbolSize)
		w.grove.Expect(l.shards-l.sliverSymbols(axis), next.repairs.Data, next.repairs.Step, l.symbolSize)
	}
}

// liveSymbols returns how many leading symbols hold every byte that is not zero, in each of some
// slivers. A blob's padding makes the rest of a column zero, and whole rows.
func (l Layout) liveSymbols(axis Axis, slivers []byte) int {
	end := 0
	for sliver := range slices.Chunk(slivers, l.SliverSize(axis)) {
		end += len(trimZeros(sliver[end:]))
	}
	return ceilDiv(end, l.symbolSize)
}

// trimZeros returns p without the zero bytes at its end.
func trimZeros(p []byte) []byte {
	for len(p) >= 16 && [16]byte(p[len(p)-16:]) == [16]byte{} {
		p = p[:len(p)-16]
	}
	for len(p) > 0 && p[len(p)-1] == 0 {
		p = p[:len(p)-1]
	}
	return p
}

// liveRows returns the number of source rows that hold some of the first size bytes of the matrix.
func (l Layout) liveRows(size int64) int {
	rowSize := int64(l.SliverSize(Primary))
	return int((size + rowSize - 1) / rowSize)
}
