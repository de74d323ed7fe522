//go:build !purego

package stride

import "github.com/walrusd/walrusd/codec/internal/simd"

//go:generate go run -C ../asmgen . -kernel copy-avx2 -pkg stride -out ../stride/avx2_amd64.s -stubs ../stride/avx2_amd64.go

var useAVX2 = simd.Best() >= simd.AVX2

// copyShort is Copy for pieces of a few cache lines, within checked bounds.
func copyShort(dst []byte, dstStep int, src []byte, srcStep, size, count int) {
	if useAVX2 {
		copyAVX2(&dst[0], dstStep, &src[0], srcStep, size, count)
	} else {
		copyEach(dst, dstStep, src, srcStep, size, count)
	}
}
