// Package simd says, through [Best], which vector instructions the codec may use.
package simd

import (
	"os"
	"runtime"

	"golang.org/x/sys/cpu"
)

// Level is a set of vector instructions. Each level of one architecture includes those below it.
type Level int

// The levels.
const (
	None Level = iota
	NEON       // which every arm64 processor has
	AVX2
	AVX512
)

// Best returns the highest level that the processor has and that the variable
// WALRUS_SIMD ("avx2" or "none") allows.
func Best() Level {
	limit := os.Getenv("WALRUS_SIMD")
	switch {
	case limit == "none":
		return None
	case runtime.GOARCH == "arm64":
		return NEON
	case !cpu.X86.HasAVX2:
		return None
	case limit == "avx2" || !cpu.X86.HasAVX512F:
		return AVX2
	}
	return AVX512
}
