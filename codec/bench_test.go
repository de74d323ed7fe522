package codec

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
)

const benchShards = 1000

// eachSize runs a benchmark on random blobs of several sizes.
func eachSize(b *testing.B, run func(b *testing.B, blob []byte)) {
	for _, c := range []struct {
		name string
		size int
	}{{"1KiB", 1 << 10}, {"1MiB", 1 << 20}, {"32MiB", 32 << 20}, {"128MiB", 128 << 20}} {
		b.Run(c.name, func(b *testing.B) {
			Warm()
			b.SetBytes(int64(c.size))
			run(b, keystream(c.name, c.size))
		})
	}
}

// randomSubset returns just enough slivers of an axis to decode.
func randomSubset(seed uint64, shards int, axis Axis) []SliverIndex {
	indexes := firstIndexes(shards)
	rand.New(rand.NewPCG(seed, 0)).Shuffle(shards, func(i, j int) { indexes[i], indexes[j] = indexes[j], indexes[i] })
	return indexes[:SliversNeeded(shards, axis)]
}

func BenchmarkBlobID(b *testing.B) {
	eachSize(b, func(b *testing.B, blob []byte) {
		for b.Loop() {
			_, err := ComputeMetadata(background, bytes.NewReader(blob), layoutOf(b, benchShards, len(blob)), Options{})
			must(b, err)
		}
	})
}

func BenchmarkEncode(b *testing.B) {
	eachSize(b, func(b *testing.B, blob []byte) {
		for b.Loop() {
			e, err := Encode(background, bytes.NewReader(blob), layoutOf(b, benchShards, len(blob)), Options{})
			must(b, err)
			for _, axis := range axes {
				must(b, e.WriteSlivers(io.Discard, axis, firstIndexes(benchShards)))
			}
			must(b, e.Close())
		}
	})
}

func benchmarkDecode(b *testing.B, axis Axis, indexes []SliverIndex) {
	eachSize(b, func(b *testing.B, blob []byte) {
		f := newFixture(b, benchShards, blob, Options{})
		data := f.pick(axis, indexes...)
		for b.Loop() {
			d := NewDecoder(f.Metadata, axis, Options{})
			_, err := d.Add(indexes, data)
			must(b, err)
			_, err = d.Decode(background)
			must(b, err)
			must(b, d.Close())
		}
	})
}

func BenchmarkDecodeSystematic(b *testing.B) {
	benchmarkDecode(b, Primary, firstIndexes(SliversNeeded(benchShards, Primary)))
}

func BenchmarkDecodeRandom(b *testing.B) {
	benchmarkDecode(b, Primary, randomSubset(1, benchShards, Primary))
}

func BenchmarkDecodeSecondary(b *testing.B) {
	benchmarkDecode(b, Secondary, randomSubset(1, benchShards, Secondary))
}

// BenchmarkVerifyAll checks all 2000 slivers, in batches of up to 8 MiB.
func BenchmarkVerifyAll(b *testing.B) {
	eachSize(b, func(b *testing.B, blob []byte) {
		f := newFixture(b, benchShards, blob, Options{})
		for b.Loop() {
			for _, axis := range axes {
				size := f.layout.SliverSize(axis)
				for batch := range slices.Chunk(firstIndexes(benchShards), 8<<20/size) {
					bad, err := f.VerifySlivers(axis, batch, f.slivers[axis][int(batch[0])*size:][:len(batch)*size])
					if err != nil || len(bad) > 0 {
						b.Fatal(bad, err)
					}
				}
			}
		}
	})
}

// BenchmarkHealPair is the work of all helpers, in calls of 100 slivers, and of
// the healer, for one pair of repair slivers.
func BenchmarkHealPair(b *testing.B) {
	eachSize(b, func(b *testing.B, blob []byte) {
		f, targets := newFixture(b, benchShards, blob, Options{}), []SliverIndex{900}
		var sources [2][]SliverIndex
		var held [2][]byte
		for _, from := range axes {
			sources[from] = randomSubset(2, benchShards, from)
			held[from] = f.pick(from, sources[from]...)
		}
		for b.Loop() {
			for _, from := range axes {
				var data []byte
				for slivers := range slices.Chunk(held[from], 100*f.layout.SliverSize(from)) {
					symbols, err := Symbols(f.layout, from, slivers, targets, false)
					must(b, err)
					data = append(data, symbols...)
				}
				if _, bad, err := f.Recover(from.Other(), targets, sources[from], data, false); err != nil || len(bad) > 0 {
					b.Fatal(bad, err)
				}
			}
		}
	})
}

func BenchmarkPart(b *testing.B) {
	f := newFixture(b, benchShards, nil, Options{})
	shards := NewShardSet(3, 101, 217, 333, 420, 555, 640, 777, 850, 999)
	for b.Loop() {
		b.ReportMetric(float64(len(f.Part(shards))), "part-bytes")
	}
}
