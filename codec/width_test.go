package codec

import (
	"math"
	"math/bits"
	"strings"
	"testing"
)

func TestLargestLayoutsAreRightOrRefused(t *testing.T) {
	for _, shards := range []int{1000, 10_000, 12_288, 12_289, MaxShards} {
		l, err := NewLayout(shards, MaxBlobSize(shards))
		if bits.UintSize == 32 && shards > 12_288 {
			if err == nil || !strings.Contains(err.Error(), "32-bit") {
				t.Errorf("%d shards: got %v", shards, err)
			}
			continue
		}
		n := int64(shards)
		symbols := 2*n - 3*((n-1)/3)
		if want := n * (symbols*maxSymbolSize + 64*n + 32); err != nil || l.EncodedSize() != want {
			t.Errorf("%d shards: the encoded size is %d, want %d: %v", shards, l.EncodedSize(), want, err)
		}
	}
}

func TestA32BitProcessAsksForNoMoreThanItCanAddress(t *testing.T) {
	if bits.UintSize > 32 {
		t.Skip("there is no limit")
	}
	if memory := (Options{Memory: math.MaxInt64}).memory(); memory != defaultMemory {
		t.Errorf("it would take %d bytes", memory)
	}
	l, err := NewLayout(MinShards, MaxBlobSize(MinShards))
	if err != nil {
		t.Fatal(err)
	}
	_, err = Symbols(l, Primary, make([]byte, l.SliverSize(Primary)), make([]SliverIndex, 40_000), false)
	if err == nil || !strings.Contains(err.Error(), "32-bit") {
		t.Errorf("2.6 GB of symbols gave %v", err)
	}
}
