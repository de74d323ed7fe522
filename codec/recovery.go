package codec

import (
	"context"
	"fmt"

	"github.com/walrusd/walrusd/codec/internal/blake"
	"github.com/walrusd/walrusd/codec/internal/merkle"
	"github.com/walrusd/walrusd/codec/internal/stride"
)

// OpeningSize returns the size in bytes of a symbol's Merkle opening.
func OpeningSize(shards int) int { return merkle.Depth(shards) * merkle.DigestSize }

// itemSize returns the size of a symbol, with its opening or without.
func (l Layout) itemSize(openings bool) int {
	if openings {
		return l.symbolSize + OpeningSize(l.shards)
	}
	return l.symbolSize
}

// Symbols returns the symbols that the slivers in data, of axis from, contribute to the recovery of
// the targets, which are slivers of the other axis. For each sliver in data and within that for
// each target, it has the symbol where the two cross, followed by its opening if openings is set.
func Symbols(layout Layout, from Axis, data []byte, targets []SliverIndex, openings bool) ([]byte, error) {
	count, err := layout.countSlivers(from, data)
	if err != nil {
		return nil, err
	}
	if err := layout.checkIndexes(from.Other(), targets); err != nil {
		return nil, err
	}
	s, item := layout.symbolSize, layout.itemSize(openings)
	if size := int64(count) * int64(len(targets)) * int64(item); int64(int(size)) != size {
		return nil, fmt.Errorf("%d bytes of symbols are too many for a 32-bit program: ask for fewer at a time", size)
	}
	out := make([]byte, count*len(targets)*item)
	if len(out) == 0 {
		return out, nil
	}
	repairs := 0
	for _, target := range targets {
		if int(target) >= layout.sliverSymbols(from) {
			repairs++
		}
	}
	if code := layout.code(from); !openings && code.PreferSymbol(repairs, count, s) {
		size := layout.SliverSize(from)
		for i := range count {
			for j, target := range targets {
				code.Symbol(out[(i*len(targets)+j)*s:][:s], data[i*size:][:size], int(target))
			}
		}
		return out, nil
	}
	k := layout.sliverSymbols(from)
	layout.inBatches(from, data, func(w *lineWorker, first int, slivers []byte) {
		x := w.extend(layout, from, slivers, k)
		var tree *merkle.Tree
		if openings {
			tree = merkle.NewTree(layout.shards)
		}
		for i := range len(slivers) / layout.SliverSize(from) {
			if openings {
				layout.hashSymbols(tree.Leaves()[:k], x.sources, i)
				layout.hashSymbols(tree.Leaves()[k:], x.repairs, i)
				tree.Build()
			}
			part := out[(first+i)*len(targets)*item:][:0]
			for _, target := range targets {
				if int(target) < k {
					part = append(part, x.sources.From(i, int(target)).Data[:s]...)
				} else {
					part = append(part, x.repairs.From(i, int(target)-k).Data[:s]...)
				}
				if openings {
					part = tree.AppendOpening(part, int(target))
				}
			}
		}
	})
	return out, nil
}

// VerifySymbols reports whether data is what Symbols gives, with openings, for
// one source and those targets.
func (m *Metadata) VerifySymbols(from Axis, source SliverIndex, targets []SliverIndex, data []byte) bool {
	l := m.layout
	item := l.itemSize(true)
	if l.checkIndexes(from, []SliverIndex{source}) != nil || l.checkIndexes(from.Other(), targets) != nil ||
		len(data) != len(targets)*item {
		return false
	}
	for i, target := range targets {
		symbol, opening := data[i*item:][:l.symbolSize], data[i*item+l.symbolSize:(i+1)*item]
		root, ok := merkle.Open(l.shards, []int{int(target)}, []merkle.Digest{blake.Leaf(symbol)}, opening)
		if !ok || root != m.sliverRoot(from, source) {
			return false
		}
	}
	return true
}

// Recover decodes the targets, which are slivers of an axis, from the Symbols
// of exactly SliversNeeded(n, axis.Other()) distinct sources. It lists in bad
// the targets that have the wrong root; their bytes in slivers mean nothing.
//
// With openings, which the caller has checked with VerifySymbols, a wrong root
// is the writer's fault, and the error is an *InconsistentError with a proof.
func (m *Metadata) Recover(axis Axis, targets, sources []SliverIndex, data []byte, openings bool) (slivers []byte, bad []SliverIndex, err error) {
	l := m.layout
	if err := l.checkIndexes(axis, targets); err != nil {
		return nil, nil, err
	}
	known, err := l.checkSources(axis.Other(), sources)
	if err != nil {
		return nil, nil, err
	}
	s, item := l.symbolSize, l.itemSize(openings)
	if want := int64(len(sources)) * int64(len(targets)) * int64(item); int64(len(data)) != want {
		return nil, nil, fmt.Errorf("the symbols of %d sources for %d targets have %d bytes, not %d", len(sources), len(targets), want, len(data))
	}
	slivers = make([]byte, len(targets)*l.SliverSize(axis))
	in, out := sideBySide(data, len(targets), item), endToEnd(slivers, len(sources), s)
	solver := l.code(axis).Solver(known)
	each := max(min(batchBytes/l.SliverSize(axis), batchLines), 1)
	// Neither the context nor the task can fail.
	_ = inParallel(context.Background(), workersWithin(batchMemory, 2*batchBytes), len(targets), each, func(_, first, count int) error {
		solver.Solve(out.From(first, 0), in.From(first, 0), count, s)
		return nil
	})
	for i, good := range m.matches(axis, targets, slivers, keeper{}) {
		if good {
			continue
		}
		bad = append(bad, targets[i])
		if openings && err == nil {
			proof := &InconsistencyProof{Axis: axis, Target: targets[i], Sources: append([]SliverIndex(nil), sources...)}
			proof.Symbols = make([]byte, ProofSize(l, axis))
			stride.Copy(proof.Symbols, item, in.From(i, 0).Data, in.Step, item, len(sources))
			err = &InconsistentError{Proof: proof}
		}
	}
	return slivers, bad, err
}

// checkSources checks that sources are exactly as many distinct slivers as a recovery takes, and
// returns their indexes.
func (l Layout) checkSources(from Axis, sources []SliverIndex) ([]int, error) {
	if want := SliversNeeded(l.shards, from); len(sources) != want {
		return nil, fmt.Errorf("recovery takes symbols of exactly %d %v slivers, not of %d", want, from, len(sources))
	}
	if err := l.checkIndexes(from, sources); err != nil {
		return nil, err
	}
	known, seen := make([]int, len(sources)), make([]bool, l.shards)
	for i, source := range sources {
		if seen[source] {
			return nil, fmt.Errorf("%v sliver %d is a source twice", from, source)
		}
		known[i], seen[source] = int(source), true
	}
	return known, nil
}
