// Package buffers reuses the large byte slices that slivers pass through. Start with [Get].
package buffers

import (
	"math/bits"
	"sync"
)

const (
	// Smallest is the least memory that a buffer takes.
	Smallest = 4 << 10
	// steps is the number of size classes for each doubling, so that a buffer is
	// at most a quarter larger than asked for.
	steps = 4
)

// GatewayMemory is how much memory a gateway's client may use for one blob before it spills to
// temporary files. It is here because both the node, which makes that client, and the gateway need
// it.
const GatewayMemory = 64 << 20

var pools [bits.UintSize * steps]sync.Pool

// class returns the pool for buffers of size bytes, and their capacity.
func class(size int) (pool, capacity int) {
	size = max(size, Smallest)
	shift := bits.Len(uint(size-1)) - 3
	units := (size-1)>>shift + 1 // 5 to 8
	return shift*steps + units - 5, units << shift
}

// Get returns a buffer of size bytes with arbitrary contents.
func Get(size int) []byte {
	pool, capacity := class(size)
	if buf, ok := pools[pool].Get().(*[]byte); ok {
		return (*buf)[:size]
	}
	return make([]byte, size, capacity)
}

// Put gives back a buffer from Get, which must not be used afterwards.
func Put(buf []byte) {
	if pool, capacity := class(cap(buf)); capacity == cap(buf) {
		pools[pool].Put(&buf)
	}
}
