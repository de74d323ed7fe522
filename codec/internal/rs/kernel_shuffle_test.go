//go:build (amd64 || arm64) && !purego

package rs

import (
	"bytes"
	"runtime"
	"testing"

	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/codec/internal/simd"
)

// Each routine must change the same bytes as the library's kernel, and no others, at any alignment.
func TestShuffleKernelMatchesThePortableOne(t *testing.T) {
	if simd.Best() == simd.None {
		t.Skip("not on this processor")
	}
	const points = 1 << 16
	shuffle := newKernel(points).(*shuffleKernel)
	rapid.Check(t, func(t *rapid.T) {
		size, count := blockSize*rapid.IntRange(1, 5).Draw(t, "blocks"), rapid.IntRange(1, 9).Draw(t, "groups")
		first := rapid.OneOf(rapid.IntRange(0, 2*smallFactors), rapid.IntRange(0, points/2-count)).Draw(t, "first")
		c, offset := rapid.Uint16().Draw(t, "constant"), rapid.IntRange(0, blockSize).Draw(t, "offset")
		data := random(rapid.Uint64().Draw(t, "seed"), 2*size*count+2*blockSize)
		for name, routine := range map[string]func(k kernel, p []byte){
			"forward": func(k kernel, p []byte) { k.forward(p, size, first, count) },
			"inverse": func(k kernel, p []byte) { k.inverse(p, size, first, count) },
			"mul":     func(k kernel, p []byte) { k.mul(p[:size], p[size:2*size], c) },
			"mulAdd":  func(k kernel, p []byte) { k.mulAdd(p[:size], p[size:2*size], c) },
			"add":     func(k kernel, p []byte) { k.add(p[:size], p[size:2*size]) },
		} {
			got, want := bytes.Clone(data), bytes.Clone(data)
			routine(shuffle, got[offset:])
			if routine(libraryKernel{}, want[offset:]); !bytes.Equal(got, want) {
				t.Fatalf("%s differs", name)
			}
		}
	})
}

func TestEnvironmentChoosesTheKernel(t *testing.T) {
	t.Setenv("WALRUS_SIMD", "none")
	if newKernel(2) != (libraryKernel{}) {
		t.Error("none chose the shuffle kernel")
	}
	t.Setenv("WALRUS_SIMD", "")
	if _, shuffles := newKernel(2).(*shuffleKernel); !shuffles && runtime.GOARCH == "arm64" {
		t.Error("arm64 does not get the shuffle kernel")
	}
}
