package codec

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// drawBlob draws a shard count and a blob, with symbols on both sides of the
// code's and the hash's block sizes, and sometimes a long run of zeros.
func drawBlob(t *rapid.T) (shards int, blob []byte) {
	shards = rapid.OneOf(rapid.IntRange(MinShards, 30), rapid.IntRange(MinShards, 110)).Draw(t, "shards")
	l := Layout{shards: shards}
	symbols := l.rows() * l.columns()
	symbol := rapid.OneOf(rapid.IntRange(1, 8), rapid.IntRange(1, min(300_000/symbols, 3000))).Draw(t, "symbol")
	size := symbol*symbols - rapid.IntRange(0, symbols).Draw(t, "short")
	blob = keystream(rapid.StringN(0, 4, -1).Draw(t, "seed"), size)
	if rapid.Bool().Draw(t, "sparse") {
		clear(blob[rapid.IntRange(0, size).Draw(t, "zeros from"):])
	}
	return shards, blob
}

// drawSubset draws just enough slivers of an axis to decode, in any order.
func drawSubset(t *rapid.T, shards int, axis Axis) []SliverIndex {
	needed := SliversNeeded(shards, axis)
	pool := firstIndexes(shards)
	switch rapid.IntRange(0, 4).Draw(t, "pool") {
	case 0:
		pool = pool[:needed]
	case 1:
		pool = pool[shards-needed:]
	}
	return rapid.Permutation(pool).Draw(t, "subset")[:needed]
}

func drawOptions(t *rapid.T, dir string, size int) Options {
	return Options{TempDir: dir, Memory: int64(rapid.OneOf(rapid.Just(0), rapid.IntRange(1, 6*size+1)).Draw(t, "memory"))}
}

func (f fixture) equal(g fixture) bool {
	return f.ID() == g.ID() && bytes.Equal(f.slivers[0], g.slivers[0]) && bytes.Equal(f.slivers[1], g.slivers[1])
}

func TestAnySufficientSubsetDecodes(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		shards, blob := drawBlob(t)
		f := newFixture(t, shards, blob, Options{})
		axis := rapid.SampledFrom(axes).Draw(t, "axis")
		d := f.decoder(t, axis, drawSubset(t, shards, axis), drawOptions(t, dir, len(blob)))
		defer d.Close()
		if !bytes.Equal(readAll(t, d), blob) {
			t.Fatal("decoded another blob")
		}
		e, err := d.Encoded(background)
		must(t, err)
		if !capture(t, e, blob).equal(f) {
			t.Fatal("the re-encoding has other slivers")
		}
	})
}

func TestSpillingChangesNothing(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		shards, blob := drawBlob(t)
		f, o := newFixture(t, shards, blob, Options{}), drawOptions(t, dir, len(blob))
		m, err := ComputeMetadata(background, bytes.NewReader(blob), f.layout, o)
		must(t, err)
		if m.ID() != f.ID() || !newFixture(t, shards, blob, o).equal(f) {
			t.Fatal("the encoding depends on the memory budget")
		}
	})
}

func TestVerifySliversNamesTheDamagedOnes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards, blob := drawBlob(t)
		f, axis := newFixture(t, shards, blob, Options{}), rapid.SampledFrom(axes).Draw(t, "axis")
		indexes := rapid.Permutation(firstIndexes(shards)).Draw(t, "order")
		data, size := f.pick(axis, indexes...), f.layout.SliverSize(axis)
		var want []SliverIndex
		for i, index := range indexes {
			if rapid.IntRange(0, 9).Draw(t, "damage") == 9 {
				data[i*size+rapid.IntRange(0, size-1).Draw(t, "at")] ^= 0x10
				want = append(want, index)
			}
		}
		if bad, err := f.VerifySlivers(axis, indexes, data); err != nil || !slices.Equal(bad, want) {
			t.Fatalf("VerifySlivers = %v, %v; want %v", bad, err, want)
		}
	})
}

func TestSliversRecoverFromSymbols(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards, blob := drawBlob(t)
		f, axis := newFixture(t, shards, blob, Options{}), rapid.SampledFrom(axes).Draw(t, "axis")
		from := axis.Other()
		sources := drawSubset(t, shards, from)
		targets := rapid.Permutation(firstIndexes(shards)).Draw(t, "targets")[:rapid.IntRange(1, shards).Draw(t, "count")]
		for _, openings := range []bool{true, false} {
			data, err := Symbols(f.layout, from, f.pick(from, sources...), targets, openings)
			must(t, err)
			slivers, bad, err := f.Recover(axis, targets, sources, data, openings)
			if err != nil || len(bad) > 0 || !bytes.Equal(slivers, f.pick(axis, targets...)) {
				t.Fatalf("Recover with openings %v: bad %v, error %v, or other bytes", openings, bad, err)
			}
			each := len(data) / len(sources)
			liar, at := rapid.IntRange(0, len(sources)-1).Draw(t, "liar"), rapid.IntRange(0, each-1).Draw(t, "at")
			part := data[liar*each:][:each]
			if f.VerifySymbols(from, sources[liar], targets, part) != openings {
				t.Fatalf("VerifySymbols is not %v", openings)
			}
			part[at] ^= 1
			if openings {
				if f.VerifySymbols(from, sources[liar], targets, part) {
					t.Fatal("a changed symbol or opening verifies")
				}
				continue
			}
			want := targets[at/f.layout.symbolSize:][:1]
			if _, bad, err = f.Recover(axis, targets, sources, data, false); err != nil || !slices.Equal(bad, want) {
				t.Fatalf("Recover from a changed symbol = %v, %v; want %v", bad, err, want)
			}
		}
	})
}
