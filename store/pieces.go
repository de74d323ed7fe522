package store

import (
	"cmp"
	"slices"
)

// stretch is the pieces of a file from first up to, but without, end.
type stretch struct{ first, end int64 }

func (s stretch) has(piece int64) bool { return s.first <= piece && piece < s.end }

// pieces is a set of pieces, as ascending stretches with gaps between them.
type pieces []stretch

const maxPieces = 1 << 33

var allPieces = pieces{{0, maxPieces}}

func (p pieces) has(piece int64) bool {
	return slices.ContainsFunc(p, func(s stretch) bool { return s.has(piece) })
}

// with returns the set with more pieces, and leaves p as it is.
func (p pieces) with(more ...stretch) (merged pieces) {
	all := slices.Concat(p, more)
	slices.SortFunc(all, func(a, b stretch) int { return cmp.Compare(a.first, b.first) })
	for _, s := range all {
		if last := len(merged) - 1; last >= 0 && s.first <= merged[last].end {
			merged[last].end = max(merged[last].end, s.end)
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}
