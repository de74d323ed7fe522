//go:build !purego

package rs

// The routines of neon_arm64.s. Each does what its namesake in avx2_amd64.go does. Sizes are whole
// blocks, and neither they nor count are zero.

//go:noescape
func forwardSIMD(layer *byte, half, count int, factors *shuffleTable)

//go:noescape
func inverseSIMD(layer *byte, half, count int, factors *shuffleTable)

//go:noescape
func forwardSmallSIMD(layer *byte, half, count int, factors *shuffleTable)

//go:noescape
func inverseSmallSIMD(layer *byte, half, count int, factors *shuffleTable)

//go:noescape
func mulSIMD(dst, src *byte, size int, low, high *shuffleTable)

//go:noescape
func mulAddSIMD(dst, src *byte, size int, low, high *shuffleTable)

//go:noescape
func addSIMD(dst, src *byte, size int)
