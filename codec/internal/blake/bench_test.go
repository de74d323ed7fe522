package blake

import (
	"fmt"
	"testing"
)

const benchCount = 1000

func BenchmarkNodes(b *testing.B) {
	out, children := make([]Digest, benchCount), make([]Digest, 2*benchCount)
	for b.Loop() {
		Nodes(out, children, children[1:], 2)
	}
}

func BenchmarkLeaves(b *testing.B) {
	for _, size := range []int{6, 126, 604} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			out, data := make([]Digest, benchCount), make([]byte, benchCount*size)
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				Leaves(out, data, size, size)
			}
		})
	}
}
