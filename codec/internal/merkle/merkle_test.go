package merkle

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/codec/internal/blake"
)

// plainRoot is the definition of the tree.
func plainRoot(level []Digest) Digest {
	if len(level) == 1 {
		return level[0]
	}
	var next []Digest
	for pair := range slices.Chunk(level, 2) {
		var both [2]Digest
		copy(both[:], pair)
		next = append(next, blake.Node(&both[0], &both[1]))
	}
	return plainRoot(next)
}

// drawLeaves draws leaves that come in runs of equal ones.
func drawLeaves(t *rapid.T) (leaves []Digest) {
	for _, run := range rapid.SliceOfN(rapid.IntRange(1, 90), 1, 8).Draw(t, "runs") {
		leaf := blake.Leaf([]byte{byte(rapid.IntRange(0, 2).Draw(t, "value"))})
		leaves = append(leaves, slices.Repeat([]Digest{leaf}, run)...)
	}
	return leaves
}

func TestTreeAndOpenings(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		leaves := drawLeaves(t)
		n, tree := len(leaves), NewTree(len(leaves))
		copy(tree.Leaves(), leaves)
		root := tree.Build()
		if root != plainRoot(leaves) {
			t.Fatal("wrong root")
		}
		indexes := rapid.SliceOfNDistinct(rapid.IntRange(0, n-1), 1, n, rapid.ID).Draw(t, "indexes")
		slices.Sort(indexes)
		opens := func(opening []byte) bool {
			var hashes []Digest
			for _, i := range indexes {
				hashes = append(hashes, leaves[i])
			}
			got, ok := Open(n, slices.Clone(indexes), hashes, opening)
			return ok && got == root
		}
		opening := tree.AppendOpening(nil, indexes...)
		if !opens(opening) || opens(append(slices.Clone(opening), root[:]...)) {
			t.Fatal("the opening fails, or passes with a node too many")
		}
		if len(opening) > 0 {
			opening[rapid.IntRange(0, len(opening)-1).Draw(t, "at")] ^= 1
			if opens(opening) || opens(opening[1:]) {
				t.Fatal("a damaged opening passes")
			}
		}
	})
}

func TestForestMatchesTrees(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		leaves := drawLeaves(t)
		trees := min(len(leaves), 40)
		forest, roots := NewForest(trees), make([]Digest, trees)
		for range 2 {
			n := rapid.IntRange(1, min(len(leaves)-trees+1, 70)).Draw(t, "leaves")
			for i := range n {
				forest.Add(leaves[i : i+trees])
			}
			forest.Finish(roots, Depth(n))
			for i, root := range roots {
				if root != plainRoot(leaves[i:i+n]) {
					t.Fatalf("tree %d has the wrong root", i)
				}
			}
		}
	})
}

func TestGroveMatchesTrees(t *testing.T) {
	var grove Grove
	rapid.Check(t, func(t *rapid.T) {
		pool := drawLeaves(t)
		for i := range rapid.IntRange(0, len(pool)).Draw(t, "distinct") {
			pool[i] = blake.Leaf([]byte{byte(i), byte(i >> 8)})
		}
		trees := rapid.IntRange(1, min(len(pool), 9)).Draw(t, "trees")
		n := rapid.IntRange(1, len(pool)-trees+1).Draw(t, "leaves")
		gap := Gap{From: rapid.IntRange(0, n).Draw(t, "from"), Node: blake.Leaf([]byte{byte(rapid.IntRange(2, 3).Draw(t, "value"))})}
		gap.To = rapid.IntRange(gap.From, n).Draw(t, "to")
		var leaves, want []Digest
		for i := range trees {
			before, after := pool[i:i+gap.From], pool[i+gap.To:i+n]
			leaves = append(append(leaves, before...), after...)
			want = append(want, plainRoot(slices.Concat(before, slices.Repeat([]Digest{gap.Node}, gap.Len()), after)))
		}
		roots, expected := make([]Digest, trees), rapid.IntRange(0, 500).Draw(t, "expected")
		grove.Expect(expected, bytes.Repeat([]byte{0xff, 0xff, 1}, expected), 3, 2)
		if grove.Roots(roots, leaves, n, gap); !slices.Equal(roots, want) {
			t.Fatal("wrong roots")
		}
	})
}
