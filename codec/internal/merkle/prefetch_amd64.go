//go:build !purego

package merkle

import "github.com/walrusd/walrusd/codec/internal/simd"

var canPrefetch = simd.Best() != simd.None

// prefetch starts to load the table's entries for some two-byte symbols, and does not wait for them.
//
//go:noescape
func prefetch(table *[1 << 16]Digest, symbols *[2 * burst]byte)
