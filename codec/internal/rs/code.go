// Package rs is the one-dimensional Reed-Solomon code of Red Stuff, applied to many lines at once.
// Symbol sizes are even, and callers check all lengths. Start with [Code.Extend] and [Solver].
package rs

import (
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/walrusd/walrusd/codec/internal/stride"
)

// stripBytes is the size of one transform's buffer. Two of them should fit in
// the second-level cache.
const stripBytes = 160 << 10

// Code extends k source symbols to n. It is safe for concurrent use.
//
// The symbols are values of one polynomial. The points form groups of a power
// of two: either group 0 holds the sources and the repairs follow, or group 0
// holds the repairs and the sources follow. Points left over among or after the
// sources, up to a power of two, have the value zero.
type Code struct {
	k, n         int
	group        int
	sourcesFirst bool
	kernel       kernel

	logSpectrum  func() []uint16
	sourceLogs   func() []uint16
	coefficients []atomic.Pointer[[]uint16] // see Code.repairLogs
}

var codes sync.Map // [2]int{k, n} to *Code

// For returns the code with k sources and n symbols in all, for 0 < k < n and
// Fits(k, n).
func For(k, n int) *Code {
	key := [2]int{k, n}
	c, ok := codes.Load(key)
	if !ok {
		c, _ = codes.LoadOrStore(key, newCode(k, n))
	}
	return c.(*Code)
}

// Fits reports whether the field has enough points for a code.
func Fits(k, n int) bool { return shape(k, n).points() <= 1<<16 }

func shape(k, n int) *Code {
	return &Code{k: k, n: n, group: ceilPow2(min(k, n-k)), sourcesFirst: ceilPow2(k) < ceilPow2(n-k)}
}

func newCode(k, n int) *Code {
	c := shape(k, n)
	c.kernel = newKernel(ceilPow2(c.points()))
	c.logSpectrum = sync.OnceValue(c.computeLogSpectrum)
	c.sourceLogs = sync.OnceValue(c.computeSourceLogs)
	c.coefficients = make([]atomic.Pointer[[]uint16], min(n-k, max(coefficientCacheBytes/(2*k), 1)))
	return c
}

func ceilPow2(n int) int { return 1 << bits.Len(uint(n-1)) }

// point returns the point at which symbol i is the polynomial's value.
func (c *Code) point(i int) int {
	switch {
	case c.sourcesFirst && i < c.k:
		return i
	case c.sourcesFirst:
		return c.group + i - c.k
	case i < c.k:
		return c.group + i
	}
	return i - c.k
}

// points returns one more than the highest point of a symbol.
func (c *Code) points() int { return max(c.point(c.k-1), c.point(c.n-1)) + 1 }

func (c *Code) stripLimit() int { return max(stripBytes/c.group&^(blockSize-1), blockSize) }

// Extend computes the n-k repair symbols of some lines from their k sources.
func (c *Code) Extend(repairs, sources stride.Lines, lines, size int) {
	c.ExtendPadded(repairs, sources, c.k, lines, size)
}

// ExtendPadded is Extend for lines whose sources are zero after the first live. It does not read those.
func (c *Code) ExtendPadded(repairs, sources stride.Lines, live, lines, size int) {
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	for s := range strips(lines, size, c.stripLimit()) {
		buf := w.take(2 * c.group * s.width)
		a, b := buf[:len(buf)/2], buf[len(buf)/2:]
		if c.sourcesFirst {
			c.extendToManyGroups(s, repairs, sources, live, a, b)
		} else {
			c.extendFromManyGroups(s, repairs, sources, live, a, b)
		}
	}
}

// load sets buf to the coefficients of the group of sources from first on, of which those from end on are zero.
func (c *Code) load(buf []byte, s *strip, sources stride.Lines, first, end int) {
	live := min(c.group, end-first)
	s.gather(buf, sources.From(0, first), live)
	clear(buf[live*s.width:])
	c.interpolate(buf, s.width, c.group, c.point(first), live)
}

// store evaluates buf at the group of repairs from first on. buf has a group's coefficients, or,
// if it has fewer, they have been reduced to that many points.
func (c *Code) store(repairs stride.Lines, first int, s *strip, buf []byte) {
	want := min(c.group, c.n-c.k-first)
	c.evaluate(buf, s.width, len(buf)/s.width, c.point(c.k+first), want)
	s.scatter(repairs.From(0, first), buf, want)
}

// extendToManyGroups evaluates the last group first: it is the only one that may be short, and then
// needs only half a copy of the polynomial.
func (c *Code) extendToManyGroups(s *strip, repairs, sources stride.Lines, live int, polynomial, spare []byte) {
	c.load(polynomial, s, sources, 0, live)
	for first := (c.n - c.k - 1) / c.group * c.group; first > 0; first -= c.group {
		if half := len(polynomial) / 2; c.n-c.k-first <= c.group/2 {
			copy(spare, polynomial[:half])
			c.reduce(spare[:half], polynomial[half:], c.point(c.k+first), c.group)
			c.store(repairs, first, s, spare[:half])
		} else {
			copy(spare, polynomial)
			c.store(repairs, first, s, spare)
		}
	}
	c.store(repairs, 0, s, polynomial)
}

// extendFromManyGroups gets the repairs' coefficients as the sum of those of the source groups,
// since the coefficients of all groups add up to zero.
func (c *Code) extendFromManyGroups(s *strip, repairs, sources stride.Lines, live int, sum, spare []byte) {
	c.load(sum, s, sources, 0, live)
	for first := c.group; first < live; first += c.group {
		c.load(spare, s, sources, first, live)
		c.kernel.add(sum, spare)
	}
	c.store(repairs, 0, s, sum)
}
