package codec

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
)

func TestBadArgumentsAreErrors(t *testing.T) {
	f := newFixture(t, 10, keystream("bad", 500), Options{})
	e, err := Encode(t.Context(), bytes.NewReader(f.blob), f.layout, Options{})
	must(t, err)
	defer e.Close()
	d := NewDecoder(f.Metadata, Primary, Options{})
	defer d.Close()
	one, beyond, sliver := []SliverIndex{1}, []SliverIndex{10}, f.pick(Primary, 1)
	symbols := make([]byte, 4*f.layout.symbolSize)
	recoverFrom := func(targets, sources []SliverIndex, data []byte) error {
		_, _, err := f.Recover(Secondary, targets, sources, data, false)
		return err
	}
	for name, err := range map[string]error{
		"empty layout":      errorOf(ComputeMetadata(t.Context(), bytes.NewReader(nil), Layout{}, Options{})),
		"empty metadata":    errorOf(NewMetadata(Layout{}, nil)),
		"roots, no layout":  errorOf(SliverRoots(Layout{}, Primary, nil)),
		"short roots":       errorOf(NewMetadata(f.layout, f.Bytes()[1:])),
		"partial sliver":    errorOf(SliverRoots(f.layout, Primary, sliver[1:])),
		"verify index":      errorOf(f.VerifySlivers(Primary, beyond, sliver)),
		"verify length":     errorOf(f.VerifySlivers(Secondary, one, sliver)),
		"verify axis":       errorOf(f.VerifySlivers(2, one, sliver)),
		"write index":       e.WriteSlivers(io.Discard, Secondary, beyond),
		"add index":         errorOf(d.Add(beyond, sliver)),
		"add length":        errorOf(d.Add(one, nil)),
		"early decode":      errorOf(d.Decode(t.Context())),
		"symbols target":    errorOf(Symbols(f.layout, Primary, sliver, beyond, false)),
		"symbols length":    errorOf(Symbols(f.layout, Primary, sliver[1:], one, true)),
		"recover target":    recoverFrom(beyond, firstIndexes(4), symbols),
		"recover few":       recoverFrom(one, firstIndexes(3), symbols),
		"recover source":    recoverFrom(one, []SliverIndex{0, 1, 2, 10}, symbols),
		"recover duplicate": recoverFrom(one, []SliverIndex{0, 1, 2, 1}, symbols),
		"recover length":    recoverFrom(one, firstIndexes(4), symbols[1:]),
		"nil proof":         (*InconsistencyProof)(nil).Verify(f.Metadata),
		"part, no shards":   errorOf(PartShards(f.Part(ShardSet{}), 0)),
	} {
		if err == nil {
			t.Errorf("%s: no error", name)
		}
	}
	if _, err := ParseMetadata(f.ID(), layoutOf(t, 10, 499), f.Bytes()); !errors.Is(err, ErrWrongMetadata) {
		t.Errorf("metadata with another size gives %v", err)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestSourceAndTempDirErrorsNameTheCause(t *testing.T) {
	blob, l := keystream("short", 5000), layoutOf(t, 10, 5001)
	for _, memory := range []int64{0, 1} {
		_, err := Encode(t.Context(), bytes.NewReader(blob), l, Options{TempDir: t.TempDir(), Memory: memory})
		if !errors.Is(err, io.ErrUnexpectedEOF) || !strings.Contains(err.Error(), "5001 bytes") {
			t.Errorf("a short source gives %v", err)
		}
	}
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	_, err := Encode(t.Context(), bytes.NewReader(blob), layoutOf(t, 10, 5000), Options{TempDir: file, Memory: 1})
	if err == nil || !strings.Contains(err.Error(), file) {
		t.Errorf("an unusable directory gives %v", err)
	}
}

func TestBytesPastTheSizeAreIgnored(t *testing.T) {
	long := keystream("long", 2000)
	f := newFixture(t, 10, long[:1001], Options{})
	e, err := Encode(t.Context(), bytes.NewReader(long), f.layout, Options{TempDir: t.TempDir(), Memory: 1})
	must(t, err)
	if !capture(t, e, nil).equal(f) {
		t.Error("bytes past the size got into the padding")
	}
	if err := e.WriteSlivers(io.Discard, Primary, firstIndexes(1)); !errors.Is(err, os.ErrClosed) {
		t.Errorf("WriteSlivers after Close gives %v", err)
	}
}

func TestProgressRisesToTheSize(t *testing.T) {
	var seen []int64
	o := Options{Progress: func(done, total int64) {
		if seen = append(seen, done); total != 70_001 {
			t.Errorf("total %d", total)
		}
	}}
	check := func(what string) {
		if len(seen) < 2 || !slices.IsSorted(seen) || seen[len(seen)-1] != 70_001 {
			t.Errorf("%s reports %v", what, seen)
		}
		seen = nil
	}
	f := newFixture(t, 100, keystream("progress", 70_001), o)
	check("Encode")
	d := f.decoder(t, Secondary, randomSubset(1, 100, Secondary), o)
	defer d.Close()
	readAll(t, d)
	check("Decode")
}

func TestDecodeGoesOnAfterCancellation(t *testing.T) {
	f := newFixture(t, 31, keystream("cancel", 40_000), Options{})
	for _, axis := range axes {
		ctx, cancel := context.WithCancel(t.Context())
		o := Options{TempDir: t.TempDir(), Memory: 1, Progress: func(_, _ int64) { cancel() }}
		d := f.decoder(t, axis, randomSubset(4, 31, axis), o)
		if _, err := d.Decode(ctx); !errors.Is(err, context.Canceled) {
			t.Errorf("a cancelled Decode gives %v", err)
		}
		if !bytes.Equal(readAll(t, d), f.blob) {
			t.Error("the second attempt gives another blob")
		}
		r, err := d.Decode(t.Context())
		must(t, errors.Join(err, d.Close()))
		if _, err := io.ReadAll(r); !errors.Is(err, os.ErrClosed) {
			t.Errorf("reading after Close gives %v", err)
		}
	}
}

func TestDecoderKeepsOnlyGoodNewSlivers(t *testing.T) {
	f := newFixture(t, 10, keystream("add", 900), Options{})
	d := NewDecoder(f.Metadata, Primary, Options{})
	defer d.Close()
	bad, err := d.Add([]SliverIndex{9, 2, 9, 0}, f.pick(Primary, 9, 3, 9, 0))
	if err != nil || !slices.Equal(bad, []SliverIndex{2}) || d.Missing() != 2 {
		t.Fatalf("Add = %v, %v, with %d missing", bad, err, d.Missing())
	}
	_, err = d.Add(firstIndexes(10), f.slivers[Primary])
	must(t, err)
	if d.Missing() != 0 || !bytes.Equal(readAll(t, d), f.blob) {
		t.Error("decoded another blob")
	}
}

func TestConcurrentWritersAndAdders(t *testing.T) {
	blob := keystream("concurrent", 6<<20)
	e, err := Encode(t.Context(), bytes.NewReader(blob), layoutOf(t, 100, len(blob)), Options{TempDir: t.TempDir(), Memory: 16 << 20})
	must(t, err)
	defer e.Close()
	for _, axis := range axes {
		d := NewDecoder(e.Metadata(), axis, Options{TempDir: t.TempDir()})
		var nodes sync.WaitGroup
		for indexes := range slices.Chunk(randomSubset(5, 100, Secondary), 5) {
			nodes.Go(func() {
				var data bytes.Buffer
				err := e.WriteSlivers(&data, axis, indexes)
				if bad, addErr := d.Add(indexes, data.Bytes()); err != nil || addErr != nil || len(bad) > 0 {
					t.Errorf("slivers %v: %v, %v, bad %v", indexes, err, addErr, bad)
				}
			})
		}
		nodes.Wait()
		if !bytes.Equal(readAll(t, d), blob) {
			t.Errorf("%v slivers give another blob", axis)
		}
		must(t, d.Close())
	}
}

// Above 64 bands of 32 columns, the bands grow wider than a chunk.
func TestThousandsOfShards(t *testing.T) {
	if testing.Short() {
		t.Skip("large")
	}
	const shards = 2100
	f := newFixture(t, shards, keystream("many", 1_500_000), Options{})
	for _, axis := range axes {
		indexes := randomSubset(6, shards, axis)[:50]
		if bad, err := f.VerifySlivers(axis, indexes, f.pick(axis, indexes...)); err != nil || len(bad) > 0 {
			t.Errorf("VerifySlivers = %v, %v", bad, err)
		}
	}
}
