package stride

import (
	"bytes"
	"testing"
)

func TestCopyTouchesOnlyThePieces(t *testing.T) {
	const count = 3
	src := make([]byte, 8000)
	for i := range src {
		src[i] = byte(i%251 + 1)
	}
	for size := 1; size < 2100; size += 1 + size/200*20 {
		for _, gaps := range [][2]int{{0, 0}, {0, 3}, {5, 0}, {70, 1}} {
			dstStep, srcStep := size+gaps[0], size+gaps[1]
			got, want := make([]byte, len(src)), make([]byte, len(src))
			Copy(got[40:], dstStep, src, srcStep, size, count)
			for i := range count {
				copy(want[40+i*dstStep:], src[i*srcStep:][:size])
			}
			if !bytes.Equal(got, want) {
				t.Fatalf("size %d, gaps %v: wrong bytes", size, gaps)
			}
		}
	}
}
