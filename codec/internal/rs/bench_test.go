package rs

import (
	"fmt"
	"testing"

	"github.com/walrusd/walrusd/codec/internal/stride"
)

func BenchmarkExtend(b *testing.B) {
	const n, lines = 1000, 32
	for _, k := range []int{334, 667} {
		for _, size := range []int{2, 6, 152, 604} {
			b.Run(fmt.Sprintf("k=%d/size=%d", k, size), func(b *testing.B) {
				view := stride.Lines{Data: make([]byte, lines*n*size), Line: n * size, Step: size}
				b.SetBytes(int64(lines * k * size))
				for b.Loop() {
					For(k, n).Extend(view.From(0, k), view, lines, size)
				}
			})
		}
	}
}
