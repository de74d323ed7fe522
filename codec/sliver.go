package codec

import (
	"context"
	"sync"

	"github.com/walrusd/walrusd/codec/internal/merkle"
	"github.com/walrusd/walrusd/codec/internal/stride"
)

const (
	// batchBytes is how much of the extended slivers a worker holds at a time.
	batchBytes = 1 << 20
	// batchLines is enough slivers to fill the vector blocks of package rs at any symbol size.
	batchLines = 64
	// batchMemory bounds the workers of one call together.
	batchMemory = 64 << 20
)

// extender holds what a worker needs to extend and hash slivers.
type extender struct {
	repairs []byte
	tree    *merkle.Tree
}

var extenders = sync.Pool{New: func() any { return new(extender) }}

// extendedSliver is a sliver with its repair symbols, valid during one visit.
type extendedSliver struct {
	sources, repairs []byte
	size             int
	tree             *merkle.Tree
}

func (e extendedSliver) symbol(i int) []byte {
	if at := i * e.size; at >= len(e.sources) {
		return e.repairs[at-len(e.sources):][:e.size]
	}
	return e.sources[i*e.size:][:e.size]
}

// hash builds e.tree and returns its root.
func (e extendedSliver) hash() merkle.Digest {
	leaves, k := e.tree.Leaves(), len(e.sources)/e.size
	merkle.HashLeaves(leaves[:k], e.sources, e.size, e.size)
	merkle.HashLeaves(leaves[k:], e.repairs, e.size, e.size)
	return e.tree.Build()
}

// extendEach extends the slivers in data and visits them, several at a time.
func (l Layout) extendEach(axis Axis, data []byte, visit func(i int, e extendedSliver)) {
	s, sliverSize := l.symbolSize, l.SliverSize(axis)
	repairSize := l.shards*s - sliverSize
	each := max(min(batchBytes/repairSize, batchLines), 1)
	workers := workersWithin(batchMemory, each*repairSize+l.shards*pairSize)
	// Neither the context nor the task can fail.
	_ = inParallel(context.Background(), workers, len(data)/sliverSize, each, func(_, first, count int) error {
		x := extenders.Get().(*extender)
		defer extenders.Put(x)
		if len(x.repairs) < count*repairSize {
			x.repairs = make([]byte, count*repairSize)
		}
		if x.tree == nil || len(x.tree.Leaves()) != l.shards {
			x.tree = merkle.NewTree(l.shards)
		}
		sources := stride.Lines{Data: data[first*sliverSize:], Line: sliverSize, Step: s}
		repairs := stride.Lines{Data: x.repairs, Line: repairSize, Step: s}
		l.code(axis).Extend(repairs, sources, count, s)
		for i := range count {
			visit(first+i, extendedSliver{sources.From(i, 0).Data[:sliverSize], repairs.From(i, 0).Data[:repairSize], s, x.tree})
		}
		return nil
	})
}

// SliverRoots returns the Merkle root of each sliver in data.
func SliverRoots(layout Layout, axis Axis, data []byte) ([][32]byte, error) {
	count, err := layout.countSlivers(axis, data)
	if err != nil {
		return nil, err
	}
	roots := make([][32]byte, count)
	layout.extendEach(axis, data, func(i int, e extendedSliver) { roots[i] = e.hash() })
	return roots, nil
}

// VerifySlivers returns the indexes of those slivers that do not have the root
// that the metadata gives. The error is for a wrong index or length only.
func (m *Metadata) VerifySlivers(axis Axis, indexes []SliverIndex, data []byte) (bad []SliverIndex, err error) {
	if err := m.layout.checkSlivers(axis, indexes, data); err != nil {
		return nil, err
	}
	for i, good := range m.matches(axis, indexes, data) {
		if !good {
			bad = append(bad, indexes[i])
		}
	}
	return bad, nil
}

// matches reports for each sliver whether it has the Merkle root that the metadata gives for its
// index. Every check of a single sliver comes down to this.
func (m *Metadata) matches(axis Axis, indexes []SliverIndex, data []byte) []bool {
	good := make([]bool, len(indexes))
	m.layout.extendEach(axis, data, func(i int, e extendedSliver) {
		good[i] = e.hash() == m.sliverRoot(axis, indexes[i])
	})
	return good
}
