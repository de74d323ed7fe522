package codec

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/codec/internal/blake"
	"github.com/walrusd/walrusd/codec/internal/merkle"
)

// plainExtend returns all n symbols of a sliver, by Lagrange's formula.
func (l Layout) plainExtend(axis Axis, sliver []byte) []byte {
	line := make([]byte, l.shards*l.symbolSize)
	for i := range l.shards {
		l.code(axis).Symbol(line[i*l.symbolSize:][:l.symbolSize], sliver, i)
	}
	return line
}

// plainRoot returns a sliver's root, with one hash for every leaf and node.
func (l Layout) plainRoot(axis Axis, sliver []byte) merkle.Digest {
	var level []merkle.Digest
	for symbol := range slices.Chunk(l.plainExtend(axis, sliver), l.symbolSize) {
		level = append(level, blake.Leaf(symbol))
	}
	for len(level) > 1 {
		level = append(level, make([]merkle.Digest, len(level)%2)...)
		for i := range len(level) / 2 {
			level[i] = blake.Node(&level[2*i], &level[2*i+1])
		}
		level = level[:len(level)/2]
	}
	return level[0]
}

// drawPaddedLayout draws a layout in which any number of rows may be padding.
func drawPaddedLayout(t *rapid.T) Layout {
	l := Layout{shards: rapid.IntRange(MinShards, 70).Draw(t, "shards")}
	symbols := l.rows() * l.columns()
	if l.shards <= 20 && rapid.Bool().Draw(t, "wide symbols") {
		return layoutOf(t, l.shards, rapid.IntRange((minKeptLeaf-4)*symbols, (minKeptLeaf+4)*symbols).Draw(t, "size"))
	}
	return layoutOf(t, l.shards, rapid.OneOf(rapid.IntRange(0, 2*symbols), rapid.IntRange(0, 8*symbols)).Draw(t, "size"))
}

// A sender chooses where its slivers are zero, so the slivers of one batch differ in that.
func TestZerosAtASliversEndDoNotChangeItsRoot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l, axis := drawPaddedLayout(t), rapid.SampledFrom(axes).Draw(t, "axis")
		size := l.SliverSize(axis)
		ends := rapid.SliceOfN(rapid.OneOf(rapid.Just(0), rapid.IntRange(0, size)), 1, 80).Draw(t, "ends")
		data := keystream("slivers", len(ends)*size)
		for i, end := range ends {
			clear(data[i*size+end : (i+1)*size])
		}
		roots, err := SliverRoots(l, axis, data)
		must(t, err)
		for i, root := range roots {
			if root != l.plainRoot(axis, data[i*size:][:size]) {
				t.Fatalf("sliver %d has the wrong root", i)
			}
		}
	})
}

func TestPaddingRowsAreEncodedAsAnyOthers(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		l := drawPaddedLayout(t)
		blob := keystream("padded", int(l.size))
		o := drawOptions(t, dir, len(blob)+l.shards)
		f := newFixture(t, l.shards, blob, o)
		matrix := append(bytes.Clone(blob), make([]byte, l.matrixSize()-l.size)...)
		full := newFixture(t, l.shards, matrix, Options{})
		m, err := ComputeMetadata(background, bytes.NewReader(blob), l, o)
		must(t, err)
		if !bytes.Equal(f.Bytes(), full.Bytes()) || m.ID() != f.ID() {
			t.Fatal("the roots differ from those of the blob with its padding")
		}
		for _, axis := range axes {
			i := SliverIndex(rapid.IntRange(0, l.shards-1).Draw(t, "sliver"))
			if !bytes.Equal(f.slivers[axis], full.slivers[axis]) || f.sliverRoot(axis, i) != l.plainRoot(axis, f.pick(axis, i)) {
				t.Fatalf("the %v slivers or their roots are wrong", axis)
			}
		}
	})
}

// verdict decodes, and returns the blob, or the proof, or neither for padding that is not zero.
func verdict(t *rapid.T, d *Decoder) (blob []byte, proof *InconsistencyProof) {
	var out bytes.Buffer
	if err := d.DecodeTo(background, &out); err != nil {
		return nil, inconsistency(t, err)
	}
	return append([]byte{}, out.Bytes()...), nil
}

func TestReusingCheckedRowsChangesNoVerdict(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := drawPaddedLayout(t)
		f := newFixture(t, l.shards, keystream("reuse", int(l.size)), Options{})
		writer := rapid.SampledFrom([]string{"honest", "cheats in a sliver", "fills the padding"}).Draw(t, "writer")
		switch axis := rapid.SampledFrom(axes).Draw(t, "axis"); {
		case writer == "cheats in a sliver":
			f = f.cheat(t, axis, SliverIndex(rapid.IntRange(0, l.shards-1).Draw(t, "sliver")), rapid.IntRange(0, l.SliverSize(axis)-1).Draw(t, "at"))
		case writer == "fills the padding" && l.size < l.matrixSize():
			matrix := append(bytes.Clone(f.blob), make([]byte, l.matrixSize()-l.size)...)
			matrix[rapid.Int64Range(l.size, l.matrixSize()-1).Draw(t, "at")] = 1
			f = newFixture(t, l.shards, matrix, Options{})
			var err error
			f.Metadata, err = NewMetadata(l, f.Bytes())
			must(t, err)
		default:
			writer = "honest"
		}
		// The live rows, with any others.
		live := l.liveRows(l.size)
		others := rapid.Permutation(firstIndexes(l.shards)[live:]).Draw(t, "others")[:l.rows()-live]
		indexes := rapid.Permutation(append(firstIndexes(live), others...)).Draw(t, "order")

		reusing, plain := NewDecoder(f.Metadata, Primary, Options{}), f.decoder(t, Primary, indexes, Options{})
		defer reusing.Close()
		defer plain.Close()
		plain.takeChecked().close()
		for _, index := range indexes {
			// A false copy before the true one, and a second true one, must leave no trace.
			damaged := f.pick(Primary, index)
			damaged[0] ^= 1
			bad, err := reusing.Add([]SliverIndex{index, index, index}, append(damaged, f.pick(Primary, index, index)...))
			if err != nil || len(bad) != 1 {
				t.Fatalf("Add = %v, %v", bad, err)
			}
		}
		if live > 0 && (reusing.checked == nil || reusing.checked.missing != 0) {
			t.Fatal("the decoder has not kept the checked rows")
		}
		got, proof := verdict(t, reusing)
		want, wantProof := verdict(t, plain)
		if !bytes.Equal(got, want) || (got != nil) != (writer == "honest") || (proof == nil) != (wantProof == nil) {
			t.Fatal("the verdicts differ, or are wrong")
		}
		if proof != nil {
			must(t, proof.Verify(f.Metadata))
		} else if got != nil && !bytes.Equal(got, f.blob) {
			t.Fatal("decoded another blob")
		}
	})
}

func TestDecodeToReportsTheWritersErrorAndResumes(t *testing.T) {
	f := newFixture(t, 10, keystream("to", 5000), Options{})
	d := f.decoder(t, Primary, firstIndexes(4), Options{})
	defer d.Close()
	cancelled, cancel := context.WithCancel(background)
	cancel()
	if err := d.DecodeTo(cancelled, io.Discard); !errors.Is(err, context.Canceled) {
		t.Fatalf("after a cancellation: %v", err)
	}
	reader, closed := io.Pipe()
	must(t, reader.Close())
	if err := d.DecodeTo(background, closed); !errors.Is(err, io.ErrClosedPipe) {
		t.Fatalf("into a closed pipe: %v", err)
	}
	var out bytes.Buffer
	if must(t, d.DecodeTo(background, &out)); !bytes.Equal(out.Bytes(), f.blob) {
		t.Fatal("decoded another blob")
	}
}
