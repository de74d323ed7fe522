//go:build !purego

package rs

import (
	"crypto/subtle"
	"sync"

	"github.com/walrusd/walrusd/codec/internal/simd"
)

//go:generate go run -C ../asmgen . -kernel rs-avx2 -pkg rs -out ../rs/avx2_amd64.s -stubs ../rs/avx2_amd64.go

// newKernel returns the fastest kernel for transforms over that many points.
func newKernel(points int) kernel {
	if simd.Best() < simd.AVX2 {
		return libraryKernel{}
	}
	return newAVX2Kernel(points)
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

// avx2Kernel does a whole layer in one call, with both halves of a butterfly
// fused, and needs tables only for the factors of its own points.
type avx2Kernel struct {
	bytes   *[2][256]shuffleTable
	factors []shuffleTable // of the constants 0, 2, 4, …
}

// smallFactors is the number of factors that lie in the subfield GF(2^8).
const smallFactors = 128

func newAVX2Kernel(points int) *avx2Kernel {
	k := &avx2Kernel{bytes: byteTables(), factors: make([]shuffleTable, points/2)}
	for i := range k.factors {
		subtle.XORBytes(k.factors[i][:], k.bytes[0][2*i&0xFF][:], k.bytes[1][2*i>>8][:])
	}
	return k
}

type layerKernel func(layer *byte, half, count int, factors *shuffleTable)

func (k *avx2Kernel) forward(layer []byte, half, first, count int) {
	k.run(forwardSmallAVX2, forwardAVX2, layer, half, first, count)
}

func (k *avx2Kernel) inverse(layer []byte, half, first, count int) {
	k.run(inverseSmallAVX2, inverseAVX2, layer, half, first, count)
}

func (k *avx2Kernel) run(small, general layerKernel, layer []byte, half, first, count int) {
	layer, factors := layer[:2*half*count], k.factors[first:first+count]
	if first == 0 {
		addAVX2(&layer[half], &layer[0], half)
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

func (k *avx2Kernel) mul(dst, src []byte, c element) {
	mulAVX2(&dst[:len(src)][0], &src[0], len(src), &k.bytes[0][c&0xFF], &k.bytes[1][c>>8])
}

func (k *avx2Kernel) mulAdd(dst, src []byte, c element) {
	mulAddAVX2(&dst[:len(src)][0], &src[0], len(src), &k.bytes[0][c&0xFF], &k.bytes[1][c>>8])
}

func (*avx2Kernel) add(dst, src []byte) { addAVX2(&dst[:len(src)][0], &src[0], len(src)) }
