//go:build (amd64 || arm64) && !purego

package rs

import (
	"crypto/subtle"
	"sync"

	"github.com/walrusd/walrusd/codec/internal/simd"
)

//go:generate go run -C ../asmgen . -kernel rs-avx2 -pkg rs -out ../rs/avx2_amd64.s -stubs ../rs/avx2_amd64.go

// newKernel returns the fastest kernel for transforms over that many points.
func newKernel(points int) kernel {
	if simd.Best() == simd.None {
		return libraryKernel{}
	}
	return newShuffleKernel(points)
}

// shuffleTable multiplies by one constant. Bytes 32*i+x and 32*i+16+x are the
// low and the high byte of the constant times x<<(4*i).
type shuffleTable = [128]byte

// byteTables holds the tables of the constants c and c<<8 for each byte c. The
// table of any constant is the sum of those of its two bytes.
var byteTables = sync.OnceValue(func() *[2][256]shuffleTable {
	f, tables := field(), new([2][256]shuffleTable)
	for position := range tables {
		for c := 1; c < 256; c++ {
			log, t := f.log[c<<(8*position)], &tables[position][c]
			for i := range 64 {
				product := f.mulLog(element(i%16)<<(i/16*4), log)
				t[i/16*32+i%16], t[i/16*32+16+i%16] = byte(product), byte(product>>8)
			}
		}
	}
	return tables
})

// shuffleKernel multiplies by byte shuffles, with AVX2 or NEON. It does a whole layer in one call,
// with both halves of a butterfly fused, and needs tables only for the factors of its own points.
type shuffleKernel struct {
	bytes   *[2][256]shuffleTable
	factors []shuffleTable // of the constants 0, 2, 4, …
}

// smallFactors is the number of factors that lie in the subfield GF(2^8).
const smallFactors = 128

func newShuffleKernel(points int) *shuffleKernel {
	k := &shuffleKernel{bytes: byteTables(), factors: make([]shuffleTable, points/2)}
	for i := range k.factors {
		subtle.XORBytes(k.factors[i][:], k.bytes[0][2*i&0xFF][:], k.bytes[1][2*i>>8][:])
	}
	return k
}

type layerKernel func(layer *byte, half, count int, factors *shuffleTable)

func (k *shuffleKernel) forward(layer []byte, half, first, count int) {
	k.run(forwardSmallSIMD, forwardSIMD, layer, half, first, count)
}

func (k *shuffleKernel) inverse(layer []byte, half, first, count int) {
	k.run(inverseSmallSIMD, inverseSIMD, layer, half, first, count)
}

func (k *shuffleKernel) run(small, general layerKernel, layer []byte, half, first, count int) {
	layer, factors := layer[:2*half*count], k.factors[first:first+count]
	if first == 0 {
		addSIMD(&layer[half], &layer[0], half)
		layer, factors = layer[2*half:], factors[1:]
	}
	switch {
	case len(factors) == 0:
	case first+count <= smallFactors:
		small(&layer[0], half, len(factors), &factors[0])
	default:
		general(&layer[0], half, len(factors), &factors[0])
	}
}

func (k *shuffleKernel) mul(dst, src []byte, c element) {
	mulSIMD(&dst[:len(src)][0], &src[0], len(src), &k.bytes[0][c&0xFF], &k.bytes[1][c>>8])
}

func (k *shuffleKernel) mulAdd(dst, src []byte, c element) {
	mulAddSIMD(&dst[:len(src)][0], &src[0], len(src), &k.bytes[0][c&0xFF], &k.bytes[1][c>>8])
}

func (*shuffleKernel) add(dst, src []byte) { addSIMD(&dst[:len(src)][0], &src[0], len(src)) }
