// Package merkle builds and opens the Merkle trees of Red Stuff, in which a level of odd length
// above one is completed by a node of zero bytes. Start with [Tree] and [Open]. [Grove] and
// [Forest] find only the roots, of many trees at a time.
package merkle

import (
	"math/bits"
	"unsafe"

	"github.com/walrusd/walrusd/codec/internal/blake"
)

// Digest is a node of a tree.
type Digest = blake.Digest

// DigestSize is the size of a Digest in bytes.
const DigestSize = len(Digest{})

// Bytes returns the memory of some digests.
func Bytes(digests []Digest) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(digests))), len(digests)*DigestSize)
}

// Depth returns the number of siblings in an opening of a tree of n leaves.
func Depth(n int) int { return bits.Len(uint(max(n, 1) - 1)) }

// Tree holds every level of one tree. It can be reused for other leaves.
type Tree struct {
	n      int
	levels [][]Digest // from the leaves up, with the zero nodes
}

// NewTree returns a tree for n leaves. Fill Leaves, then call Build.
func NewTree(n int) *Tree {
	t := &Tree{n: n}
	free := make([]Digest, 2*n+2*Depth(n))
	for ; n > 1; n /= 2 {
		n += n % 2
		t.levels, free = append(t.levels, free[:n]), free[n:]
	}
	t.levels = append(t.levels, free[:1])
	return t
}

// Leaves returns the tree's leaf hashes, for the caller to set.
func (t *Tree) Leaves() []Digest { return t.levels[0][:t.n] }

// Build computes the inner nodes and returns the root.
func (t *Tree) Build() Digest {
	for i, level := range t.levels[:len(t.levels)-1] {
		parents(t.levels[i+1][:len(level)/2], level, level[1:], 2)
	}
	return t.levels[len(t.levels)-1][0]
}

// AppendOpening appends the joint opening of some leaves, given in ascending
// order: level by level and from left to right, each sibling that does not
// follow from those leaves. For one leaf that is its ordinary opening.
func (t *Tree) AppendOpening(dst []byte, leaves ...int) []byte {
	for height, level := range t.levels[:len(t.levels)-1] {
		for i := 0; i < len(leaves); {
			first := leaves[i] >> height
			for i < len(leaves) && leaves[i]>>height|1 == first|1 {
				i++
			}
			if leaves[i-1]>>height == first {
				dst = append(dst, level[first^1][:]...)
			}
		}
	}
	return dst
}

// Open returns the root of a tree of n leaves that follows from the hashes of
// some leaves, their ascending indexes and their joint opening. It overwrites
// both slices, and reports false if the opening has the wrong length.
func Open(n int, indexes []int, hashes []Digest, opening []byte) (Digest, bool) {
	if len(indexes) == 0 {
		return Digest{}, false
	}
	for range Depth(n) {
		kept := 0
		for i := 0; i < len(indexes); i++ {
			index := indexes[i]
			var pair [2]Digest
			pair[index&1] = hashes[i]
			switch {
			case i+1 < len(indexes) && indexes[i+1] == index^1:
				i++
				pair[1] = hashes[i]
			case len(opening) < DigestSize:
				return Digest{}, false
			default:
				pair[index&1^1], opening = Digest(opening), opening[DigestSize:]
			}
			indexes[kept], hashes[kept] = index/2, blake.Node(&pair[0], &pair[1])
			kept++
		}
		indexes = indexes[:kept]
	}
	return hashes[0], len(opening) == 0
}
