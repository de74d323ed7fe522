package merkle

import (
	"slices"

	"github.com/walrusd/walrusd/codec/internal/blake"
	"github.com/walrusd/walrusd/codec/internal/stride"
)

// Gap is the nodes of a level from From up to To, which all equal Node and so are not stored. The
// zero value is no gap.
type Gap struct {
	From, To int
	Node     Digest
}

// Len returns the number of nodes in the gap.
func (g Gap) Len() int { return g.To - g.From }

// lineage is a node, and the parent of two such nodes.
type lineage struct{ node, parent Digest }

// Grove finds the roots of a few trees of one shape. It hashes a level of all of them in one go, so
// that the short levels near the roots fill the vector lanes too. The zero value is ready to use.
type Grove struct {
	levels [2][]Digest // in turn the input and the output of a level
	paired []Digest    // a level with the siblings that it lacked
	// gaps has, by height, the node of the last gap there and its parent. Calls mostly repeat them.
	gaps []lineage
	// expected has the two-byte symbols that Expect was given since the last call of Roots.
	expected []byte
}

// burst is how many entries of the table of leaves are prefetched between two calls of the kernel.
// It is a multiple of the lanes, and fewer than the loads that a processor keeps under way.
const burst = 16

// Expect says that HashLeaves will be called for count leaves after the next call of Roots. If they
// come from the table, that call fetches them while it hashes: the table is larger than a core's
// cache, and waiting for it costs up to half as much as a hash. The results do not depend on it.
func (g *Grove) Expect(count int, data []byte, step, size int) {
	if canPrefetch && tabled(count, size) {
		at := len(g.expected)
		g.expected = slices.Grow(g.expected, count*size)[:at+count*size]
		stride.Copy(g.expected[at:], size, data, step, size, count)
	}
}

// hashLevel sets out to the parents of nodes, and returns the expected symbols that it has not prefetched.
func hashLevel(out, nodes []Digest, expected []byte) []byte {
	// Equal nodes are likely to be part of a run, which parents hashes only once.
	for len(expected) >= 2*burst && len(out) >= burst && !equal(&nodes[0], &nodes[2]) {
		prefetch(shortLeaves(), (*[2 * burst]byte)(expected))
		blake.Nodes(out[:burst], nodes, nodes[1:], 2)
		out, nodes, expected = out[burst:], nodes[2*burst:], expected[2*burst:]
	}
	if len(out) > 0 {
		parents(out, nodes, nodes[1:], 2)
	}
	return expected
}

// above returns the gap of the next level: the nodes whose children are both in this one.
func (g *Grove) above(gap Gap, height int) Gap {
	from, to := (gap.From+1)/2, gap.To/2
	if from >= to {
		return Gap{}
	}
	if height == len(g.gaps) || g.gaps[height].node != gap.Node {
		g.gaps = append(g.gaps[:height], lineage{gap.Node, blake.Node(&gap.Node, &gap.Node)})
	}
	return Gap{from, to, g.gaps[height].parent}
}

// Roots sets each root to that of a tree of n leaves. leaves has, for one tree after the other, the
// leaves outside the gap.
func (g *Grove) Roots(roots, leaves []Digest, n int, gap Gap) {
	nodes, expected := leaves[:len(roots)*(n-gap.Len())], g.expected
	g.expected = g.expected[:0]
	for height := 0; n > 1; height, n = height+1, (n+1)/2 {
		above := g.above(gap, height)
		if edges := gap.Len() - 2*above.Len(); edges > 0 || n%2 == 1 {
			nodes = g.pair(nodes, len(roots), gap, edges, n%2)
		}
		out := slices.Grow(g.levels[height%2][:0], len(nodes)/2)[:len(nodes)/2]
		expected = hashLevel(out, nodes, expected)
		g.levels[height%2], nodes, gap = out, out, above
	}
	if gap.Len() == 0 {
		copy(roots, nodes)
		return
	}
	for i := range roots {
		roots[i] = gap.Node
	}
}

// pair copies a level of each tree, with that many nodes from the edges of the gap in their place
// and that many zero nodes at the end.
func (g *Grove) pair(nodes []Digest, trees int, gap Gap, edges, zeros int) []Digest {
	each := len(nodes) / trees
	paired := slices.Grow(g.paired[:0], trees*(each+edges+zeros))
	for tree := range trees {
		level := nodes[tree*each:][:each]
		paired = append(paired, level[:gap.From]...)
		for range edges {
			paired = append(paired, gap.Node)
		}
		paired = append(paired, level[gap.From:]...)
		if zeros > 0 {
			paired = append(paired, Digest{})
		}
	}
	g.paired = paired
	return paired
}
