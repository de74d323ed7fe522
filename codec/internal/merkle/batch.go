package merkle

import (
	"encoding/binary"
	"sync"

	"github.com/walrusd/walrusd/codec/internal/blake"
)

// minTabled is the fewest two-byte leaves for which HashLeaves looks them up in shortLeaves.
const minTabled = 64

func tabled(count, size int) bool { return size == 2 && count >= minTabled }

// shortLeaves holds the hash of every leaf of two bytes, the symbol size of all
// small blobs.
var shortLeaves = sync.OnceValue(func() *[1 << 16]Digest {
	data := make([]byte, 2<<16)
	for i := range 1 << 16 {
		binary.LittleEndian.PutUint16(data[2*i:], uint16(i))
	}
	table := new([1 << 16]Digest)
	blake.Leaves(table[:], data, 2, 2)
	return table
})

// Warm builds the table that the first small blob would wait for.
func Warm() { shortLeaves() }

// HashLeaves sets out[i] to the leaf hash of the size bytes at data[i*step].
func HashLeaves(out []Digest, data []byte, step, size int) {
	if !tabled(len(out), size) {
		blake.Leaves(out, data, step, size)
		return
	}
	table := shortLeaves()
	for i, at := 0, 0; i < len(out); i, at = i+1, at+step {
		out[i] = table[uint16(data[at])|uint16(data[at+1])<<8]
	}
}

// parents is blake.Nodes, but hashes a long run of equal pairs only once. A blob that
// is mostly one byte has many.
func parents(out, left, right []Digest, step int) {
	const probe = 16
	same := func(i, j int) bool {
		return equal(&left[i*step], &left[j*step]) && equal(&right[i*step], &right[j*step])
	}
	done := 0
	for i := 0; i+probe < len(out); i += probe {
		if !same(i, i+probe) {
			continue
		}
		first, end := i, i+1
		for first > done && same(first-1, i) {
			first--
		}
		for end < len(out) && same(end, i) {
			end++
		}
		blake.Nodes(out[done:first+1], left[done*step:], right[done*step:], step)
		for j := first + 1; j < end; j++ {
			out[j] = out[first]
		}
		if end == len(out) {
			return
		}
		done, i = end, end-probe
	}
	blake.Nodes(out[done:], left[done*step:], right[done*step:], step)
}

// equal is *a == *b in pieces that the compiler compares without a call.
func equal(a, b *Digest) bool {
	return [16]byte(a[:16]) == [16]byte(b[:16]) && [16]byte(a[16:]) == [16]byte(b[16:])
}

// Forest builds many trees of one shape side by side. It takes one leaf of each
// tree at a time, and keeps only one node of each tree for each level.
type Forest struct {
	count   int        // leaves given to each tree
	waiting [][]Digest // waiting[h] is a left child if bit h of count is set
	a, b    []Digest   // scratch
	zeros   []Digest
}

// NewForest returns that many empty trees.
func NewForest(trees int) *Forest {
	return &Forest{a: make([]Digest, trees), b: make([]Digest, trees), zeros: make([]Digest, trees)}
}

// Add gives each tree its next leaf.
func (f *Forest) Add(leaves []Digest) {
	nodes, height := leaves, 0
	for ; f.count>>height&1 == 1; height++ {
		nodes = f.join(f.waiting[height], nodes)
	}
	if height == len(f.waiting) {
		f.waiting = append(f.waiting, make([]Digest, len(f.a)))
	}
	if height == 0 {
		copy(f.waiting[0], leaves)
	} else {
		f.waiting[height], f.b = f.b, f.waiting[height]
	}
	f.count++
}

// join returns the parents of two rows of nodes, in f.b.
func (f *Forest) join(left, right []Digest) []Digest {
	parents(f.a, left, right, 1)
	f.a, f.b = f.b, f.a
	return f.b
}

// Finish sets roots to each tree's node at that height, and empties the trees.
// They must have between 1 and 2^height leaves.
func (f *Forest) Finish(roots []Digest, height int) {
	var nodes []Digest
	for h := range height {
		switch waits := f.count>>h&1 == 1; {
		case waits && nodes != nil:
			nodes = f.join(f.waiting[h], nodes)
		case waits:
			nodes = f.join(f.waiting[h], f.zeros)
		case nodes != nil:
			nodes = f.join(nodes, f.zeros)
		}
	}
	if nodes == nil {
		nodes = f.waiting[height]
	}
	copy(roots, nodes)
	f.count = 0
}
