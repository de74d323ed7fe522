//go:build !purego

package blake

import (
	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/codec/internal/simd"
)

//go:generate go run -C ../asmgen . -kernel blake-avx2 -pkg blake -out ../blake/avx2_amd64.s -stubs ../blake/avx2_amd64.go
//go:generate go run -C ../asmgen . -kernel blake-avx512 -pkg blake -out ../blake/avx512_amd64.s -stubs ../blake/avx512_amd64.go

var log = logging.Logger("walrus/codec")

// vectors lists the kernels from the fastest down.
var vectors = []*vector{
	{simd.AVX512, 8, nodesAVX512, shortLeavesAVX512, leavesAVX512},
	{simd.AVX2, 4, nodesAVX2, shortLeavesAVX2, leavesAVX2},
}

func choose() hasher { return firstSound(vectors, simd.Best()) }

// firstSound returns the first kernel within level that passes the self-test.
func firstSound(kernels []*vector, level simd.Level) hasher {
	for _, v := range kernels {
		if v.level > level {
			continue
		}
		if v.selfTest() {
			return v
		}
		log.Warnf("the %d-lane BLAKE2b gives wrong hashes on this processor, so a slower one is used; please report this", v.lanes)
	}
	return portable{}
}
