package rs

import (
	"crypto/subtle"

	"github.com/klauspost/reedsolomon"
)

// blockSize is the unit of the kernels: the low bytes of 32 elements, then
// their high bytes. Every slice given to a kernel is a whole number of blocks.
const blockSize = 64

// kernel is the vector arithmetic under the transforms.
//
// A layer is count groups laid end to end, each two runs a and b of half bytes.
// Group i has the factor 2*(first+i).
type kernel interface {
	// forward does a += factor*b, then b += a, on each group of a layer.
	forward(layer []byte, half, first, count int)
	// inverse undoes forward.
	inverse(layer []byte, half, first, count int)
	// mul sets dst to c*src.
	mul(dst, src []byte, c element)
	// mulAdd adds c*src to dst.
	mulAdd(dst, src []byte, c element)
	// add adds src to dst.
	add(dst, src []byte)
}

// libraryKernel runs on klauspost/reedsolomon, and so on every processor.
type libraryKernel struct{ lib reedsolomon.LowLevel }

func (k libraryKernel) forward(layer []byte, half, first, count int) {
	for i := range count {
		a, b := layer[2*i*half:][:half], layer[(2*i+1)*half:][:half]
		k.mulAdd(a, b, element(2*(first+i)))
		k.add(b, a)
	}
}

func (k libraryKernel) inverse(layer []byte, half, first, count int) {
	for i := range count {
		a, b := layer[2*i*half:][:half], layer[(2*i+1)*half:][:half]
		k.add(b, a)
		k.mulAdd(a, b, element(2*(first+i)))
	}
}

func (k libraryKernel) mul(dst, src []byte, c element) {
	clear(dst)
	k.mulAdd(dst, src, c)
}

func (k libraryKernel) mulAdd(dst, src []byte, c element) { k.lib.GF16MulSliceXor(c, src, dst) }

func (libraryKernel) add(dst, src []byte) { subtle.XORBytes(dst, dst, src) }

// Warm builds the tables that the first use of a code would wait for.
func Warm() {
	field()
	var block [2 * blockSize]byte
	newKernel(2).mul(block[:blockSize], block[blockSize:], 2)
}
