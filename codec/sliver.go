package codec

import (
	"context"

	"github.com/walrusd/walrusd/codec/internal/merkle"
)

const (
	// batchMemory bounds the workers of one call together.
	batchMemory = 64 << 20
	// wideSymbol is the size from which the symbols of a single sliver fill the vector blocks of package rs well enough.
	wideSymbol = 256
)

// inBatches visits the slivers in data, several at a time and on several goroutines.
func (l Layout) inBatches(axis Axis, data []byte, visit func(w *lineWorker, first int, slivers []byte)) {
	size, each := l.SliverSize(axis), l.batchSize(axis)
	workers := workersWithin(batchMemory, each*l.repairSize(axis)+3*l.groveSize()*l.shards*merkle.DigestSize)
	if l.symbolSize >= wideSymbol { // a reader gets only a few such slivers at a time, which should still use all cores
		each = min(each, max(ceilDiv(len(data)/size, workers), 1))
	}
	// Neither the context nor the task can fail.
	_ = inParallel(context.Background(), workers, len(data)/size, each, func(_, first, count int) error {
		w := lineWorkers.Get().(*lineWorker)
		defer lineWorkers.Put(w)
		visit(w, first, data[first*size:][:count*size])
		return nil
	})
}

// hashedSliver is what is computed on the way to a sliver's root. It is valid during one visit.
type hashedSliver struct {
	root    merkle.Digest
	repairs []byte
	leaves  []merkle.Digest // all n, if hashEach was asked for them
}

// hashEach finds the root of each sliver in data. The zero symbols at a sliver's end, or all n if it
// is zero, share one leaf and one node for each level, unless allLeaves asks for that sliver's leaves.
func (l Layout) hashEach(axis Axis, data []byte, allLeaves func(i int) bool, visit func(i int, h hashedSliver)) {
	n, k, size, zero := l.shards, l.sliverSymbols(axis), l.SliverSize(axis), l.zeroLeaf()
	l.inBatches(axis, data, func(w *lineWorker, first int, slivers []byte) {
		batch, roots := len(slivers)/size, make([]merkle.Digest, l.groveSize())
		x := w.extend(l, axis, slivers, l.liveSymbols(axis, slivers))
		for at := 0; at < batch; at += len(roots) {
			count := min(len(roots), batch-at)
			live := l.liveSymbols(axis, slivers[at*size:][:count*size])
			for i := 0; i < count && allLeaves != nil; i++ {
				if allLeaves(first + at + i) {
					live = k
				}
			}
			gap := merkle.Gap{From: live, To: k, Node: zero}
			if live == 0 {
				gap.To = n
			}
			each := n - gap.Len()
			leaves := w.takeLeaves(count * each)
			for i := range count {
				l.hashSymbols(leaves[i*each:][:live], x.sources, at+i)
				l.hashSymbols(leaves[i*each+live:(i+1)*each], x.repairs, at+i)
			}
			w.expect(l, axis, x, at+count, min(at+2*count, batch), live)
			w.grove.Roots(roots[:count], leaves, n, gap)
			for i, root := range roots[:count] {
				visit(first+at+i, hashedSliver{root, x.repairs.From(at+i, 0).Data[:l.repairSize(axis)], leaves[i*each:][:each]})
			}
		}
	})
}

// SliverRoots returns the Merkle root of each sliver in data.
func SliverRoots(layout Layout, axis Axis, data []byte) ([][32]byte, error) {
	count, err := layout.countSlivers(axis, data)
	if err != nil {
		return nil, err
	}
	roots := make([][32]byte, count)
	layout.hashEach(axis, data, nil, func(i int, h hashedSliver) { roots[i] = h.root })
	return roots, nil
}

// VerifySlivers returns the indexes of those slivers that do not have the root
// that the metadata gives. The error is for a wrong index or length only.
func (m *Metadata) VerifySlivers(axis Axis, indexes []SliverIndex, data []byte) (bad []SliverIndex, err error) {
	if err := m.layout.checkSlivers(axis, indexes, data); err != nil {
		return nil, err
	}
	for i, good := range m.matches(axis, indexes, data, keeper{}) {
		if !good {
			bad = append(bad, indexes[i])
		}
	}
	return bad, nil
}

// A keeper takes what the check of some slivers has computed. The zero value takes nothing.
type keeper struct {
	wants func(i int) bool
	// keep is called concurrently, for the wanted slivers that have the right root.
	keep func(i int, h hashedSliver)
}

// matches reports for each sliver whether it has the Merkle root that the metadata gives for its
// index. Every check of a single sliver comes down to this.
func (m *Metadata) matches(axis Axis, indexes []SliverIndex, data []byte, k keeper) []bool {
	good := make([]bool, len(indexes))
	m.layout.hashEach(axis, data, k.wants, func(i int, h hashedSliver) {
		if good[i] = h.root == m.sliverRoot(axis, indexes[i]); good[i] && k.wants != nil && k.wants(i) {
			k.keep(i, h)
		}
	})
	return good
}
