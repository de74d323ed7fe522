package store

import (
	"cmp"
	"slices"
)

// pieceRange is the pieces of a file from first up to, but without, end.
type pieceRange struct{ first, end int64 }

func (s pieceRange) has(piece int64) bool { return s.first <= piece && piece < s.end }

// pieces is a set of pieces, as ascending ranges with gaps between them.
type pieces []pieceRange

const maxPieces = 1 << 33

var allPieces = pieces{{0, maxPieces}}

func (p pieces) has(piece int64) bool {
	return slices.ContainsFunc(p, func(s pieceRange) bool { return s.has(piece) })
}

// with returns the set with more pieces, and leaves p as it is.
func (p pieces) with(more ...pieceRange) (merged pieces) {
	all := slices.Concat(p, more)
	slices.SortFunc(all, func(a, b pieceRange) int { return cmp.Compare(a.first, b.first) })
	for _, s := range all {
		if last := len(merged) - 1; last >= 0 && s.first <= merged[last].end {
			merged[last].end = max(merged[last].end, s.end)
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}
