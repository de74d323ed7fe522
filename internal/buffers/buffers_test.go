package buffers

import (
	"testing"

	"pgregory.net/rapid"
)

func TestABufferHasItsSizeAndWastesLittle(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		Put(make([]byte, rapid.IntRange(0, 1<<16).Draw(t, "foreign")))
		size := rapid.IntRange(0, 1<<20).Draw(t, "size")
		buf := Get(size)
		if len(buf) != size || cap(buf) > max(Smallest, size+size/4) {
			t.Fatalf("got length %d and capacity %d", len(buf), cap(buf))
		}
		Put(buf)
	})
}
