//go:build !purego

package blake

import (
	"fmt"
	"testing"

	"github.com/walrusd/walrusd/codec/internal/simd"
)

func TestVectorKernelsMatchXCrypto(t *testing.T) {
	for _, v := range vectors {
		t.Run(fmt.Sprint(v.lanes, " lanes"), func(t *testing.T) {
			if v.level > simd.Best() {
				t.Skip("not on this processor")
			}
			checkHasher(t, v)
			if firstSound(vectors, v.level) != v {
				t.Error("the kernel fails its self-test")
			}
		})
	}
}

// The interpreter checks the assembly of processors that are not at hand. It
// also runs the AVX2 text, which ties its instructions to real ones.
func TestInterpretedKernelsMatchXCrypto(t *testing.T) {
	for name, lanes := range map[string]int{"AVX2": 4, "AVX512": 8} {
		t.Run(name, func(t *testing.T) {
			v := interpreted(t, name, lanes)
			for _, size := range edgeSizes() {
				checkLeaves(t, v, size, 2*lanes+1, size%3, size%2*128)
			}
			for _, count := range []int{1, lanes, 3*lanes + 1} {
				checkNodes(t, v, count, 1)
				checkNodes(t, v, count, 2)
			}
		})
	}
}

func TestFaultyKernelIsPassedOver(t *testing.T) {
	sound := interpreted(t, "AVX2", 4)
	faulty := *sound
	faulty.hashNodes = func(out, left, right *Digest, step, groups int) { sound.hashNodes(out, right, left, step, groups) }
	if firstSound([]*vector{&faulty, sound}, simd.AVX2) != sound {
		t.Error("did not fall back to the sound kernel")
	}
	if firstSound([]*vector{&faulty}, simd.AVX2) != (portable{}) {
		t.Error("did not fall back to the portable code")
	}
}

func TestEnvironmentCapsThePath(t *testing.T) {
	t.Setenv("WALRUS_SIMD", "none")
	if choose() != (portable{}) {
		t.Error("none chose a vector kernel")
	}
	t.Setenv("WALRUS_SIMD", "avx2")
	if v, ok := choose().(*vector); ok && v.lanes != 4 {
		t.Errorf("avx2 chose %d lanes", v.lanes)
	}
}

// edgeSizes returns the leaf sizes around the edges of words and blocks.
func edgeSizes() (sizes []int) {
	for _, edge := range []int{0, 16, 64, 128, 256, 384} {
		for size := max(edge-9, 0); size <= edge+8; size++ {
			sizes = append(sizes, size)
		}
	}
	return sizes
}
