package codec

import (
	"errors"
	"math/big"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/codec/internal/rs"
)

func TestLayout(t *testing.T) {
	l := layoutOf(t, 1000, 128<<20)
	if l.SymbolSize() != 604 || l.SliverSize(Primary) != 667*604 || l.SliverSize(Secondary) != 334*604 ||
		l.EncodedSize() != 1000*(1001*604+64032) {
		t.Errorf("wrong sizes in %+v", l)
	}
	largest, err := NewLayout(1000, 334*667*65534)
	if err != nil || largest.SymbolSize() != 65534 {
		t.Errorf("the largest blob gives %+v, %v", largest, err)
	}
	var tooLarge *TooLargeError
	if _, err := NewLayout(1000, largest.Size()+1); !errors.As(err, &tooLarge) || tooLarge.Max != largest.Size() {
		t.Errorf("a byte more gives %v", err)
	}
	for _, bad := range [][2]int{{MinShards - 1, 0}, {MaxShards + 1, 0}, {10, -1}} {
		if _, err := NewLayout(bad[0], int64(bad[1])); err == nil {
			t.Errorf("NewLayout%v succeeds", bad)
		}
	}
}

func TestMaxShardsIsWhereTheFieldEnds(t *testing.T) {
	for n := MinShards; n <= MaxShards+1; n++ {
		fits := rs.Fits(SliversNeeded(n, Primary), n) && rs.Fits(SliversNeeded(n, Secondary), n)
		if fits != (n <= MaxShards) {
			t.Fatalf("%d shards fit: %v", n, fits)
		}
	}
}

func TestPlacement(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id, n := BlobID(rapid.SliceOfN(rapid.Byte(), 32, 32).Draw(t, "id")), rapid.IntRange(MinShards, MaxShards).Draw(t, "n")
		pair, p := rapid.IntRange(0, n-1).Draw(t, "pair"), Place(id, n)
		sum := new(big.Int).Add(new(big.Int).SetBytes(id[:]), big.NewInt(int64(pair)))
		shard := ShardIndex(sum.Mod(sum, big.NewInt(int64(n))).Int64())
		for axis, index := range []SliverIndex{SliverIndex(pair), SliverIndex(n - 1 - pair)} {
			if p.Pair(shard) != PairIndex(pair) || p.Shard(Axis(axis), index) != shard ||
				!slices.Equal(p.Slivers(Axis(axis), NewShardSet(shard)), []SliverIndex{index}) {
				t.Fatalf("%v sliver %d is not on shard %d", Axis(axis), index, shard)
			}
		}
	})
}

func TestShardSetAgreesWithSortedSlices(t *testing.T) {
	list := rapid.SliceOf(rapid.Map(rapid.IntRange(0, 40), func(i int) ShardIndex { return ShardIndex(i) }))
	rapid.Check(t, func(t *rapid.T) {
		a, b, n := list.Draw(t, "a"), list.Draw(t, "b"), rapid.IntRange(1, 20).Draw(t, "n")
		s, u := NewShardSet(a...), NewShardSet(b...)
		check := func(name string, got ShardSet, want []ShardIndex) {
			want = slices.Compact(slices.Sorted(slices.Values(want)))
			if !slices.Equal(slices.Collect(got.All()), want) || got != NewShardSet(want...) || got.Len() != len(want) || got.Empty() != (len(want) == 0) {
				t.Fatalf("%s is %v, want %v", name, got, want)
			}
		}
		check("union", s.Union(u), slices.Concat(a, b))
		check("minus", s.Minus(u), slices.DeleteFunc(slices.Clone(a), func(i ShardIndex) bool { return slices.Contains(b, i) }))
		check("intersection", s.Intersect(u), slices.DeleteFunc(slices.Clone(a), func(i ShardIndex) bool { return !u.Has(i) }))
		parsed, err := ParseShardSet(s.Bytes(), 41)
		must(t, err)
		check("parsed", parsed, a)
		parts, want := slices.Collect(s.Split(n)), slices.Collect(slices.Chunk(slices.Collect(s.All()), n))
		if len(parts) != len(want) {
			t.Fatalf("split into %v, want %v", parts, want)
		}
		for i, part := range parts {
			check("part", part, want[i])
		}
	})
}

func TestShardSetText(t *testing.T) {
	if got := ShardRange(0, 4).Union(NewShardSet(7, 9, 10)).String(); got != "0-3,7,9-10" {
		t.Errorf("got %q", got)
	}
}

func FuzzParseShardSet(f *testing.F) {
	f.Add([]byte{1, 2}, uint16(10))
	f.Add([]byte{1, 4}, uint16(10))
	f.Add([]byte{1, 0, 0}, uint16(10))
	f.Fuzz(func(t *testing.T, bitmap []byte, shards uint16) {
		if s, err := ParseShardSet(bitmap, int(shards)); err == nil && !s.Minus(ShardRange(0, int(shards))).Empty() {
			t.Fatalf("%v is not within %d shards", s, shards)
		}
	})
}

func FuzzParseBlobID(f *testing.F) {
	const id = "4OQS1-aiYwzQCmFWzuWNICdeWdjCsL29DzePfKT9vLQ"
	for _, text := range []string{id, "-" + id[1:], id[:42] + "R", id[:42] + "\n", id + "=", ""} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var id BlobID
		if id.UnmarshalText([]byte(text)) != nil {
			return
		}
		if again, _ := id.MarshalText(); string(again) != text {
			t.Fatalf("%q is read as %s", text, again)
		}
	})
}
