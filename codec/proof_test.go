package codec

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// cheat returns the blob of a writer who changed one sliver and committed to it.
func (f fixture) cheat(t tester, axis Axis, index SliverIndex, at int) fixture {
	t.Helper()
	f.slivers[axis] = bytes.Clone(f.slivers[axis])
	f.slivers[axis][int(index)*f.layout.SliverSize(axis)+at] ^= 0x80
	root, err := SliverRoots(f.layout, axis, f.pick(axis, index))
	must(t, err)
	roots := f.Bytes()
	copy(roots[f.layout.rootOffset(axis, int(index)):], root[0][:])
	f.Metadata, err = NewMetadata(f.layout, roots)
	must(t, err)
	return f
}

func inconsistency(t tester, err error) *InconsistencyProof {
	t.Helper()
	var inconsistent *InconsistentError
	if !errors.As(err, &inconsistent) {
		t.Fatalf("got %v, want an InconsistentError", err)
	}
	return inconsistent.Proof
}

func TestEveryReaderProvesACheat(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		shards, blob := drawBlob(t)
		honest, cheated := newFixture(t, shards, blob, Options{}), rapid.SampledFrom(axes).Draw(t, "cheated axis")
		f := honest.cheat(t, cheated, SliverIndex(rapid.IntRange(0, shards-1).Draw(t, "sliver")),
			rapid.IntRange(0, honest.layout.SliverSize(cheated)-1).Draw(t, "at"))
		for _, axis := range axes {
			d := f.decoder(t, axis, drawSubset(t, shards, axis), drawOptions(t, dir, len(blob)))
			defer d.Close()
			var err error
			if rapid.Bool().Draw(t, "healer") {
				_, err = d.Encoded(background)
			} else {
				_, err = d.Decode(background)
			}
			proof := inconsistency(t, err)
			must(t, proof.Verify(f.Metadata))
			if err := proof.Verify(honest.Metadata); !errors.Is(err, ErrBadProof) {
				t.Fatalf("against the honest blob the proof gives %v", err)
			}
		}
	})
}

// subsets returns every set of k slivers out of n.
func subsets(n, k int) (all [][]SliverIndex) {
	for bitmap := range 1 << n {
		subset := slices.DeleteFunc(firstIndexes(n), func(i SliverIndex) bool { return bitmap>>i&1 == 0 })
		if len(subset) == k {
			all = append(all, subset)
		}
	}
	return all
}

func TestAllSubsetsAgree(t *testing.T) {
	const shards = 7
	honest := newFixture(t, shards, keystream("agree", 55), Options{})
	full := newFixture(t, shards, append(bytes.Clone(honest.blob), 0, 0, 0, 0, 1), Options{})
	padding := full
	var err error
	padding.Metadata, err = NewMetadata(honest.layout, full.Bytes())
	must(t, err)
	for name, f := range map[string]fixture{
		"systematic primary": honest.cheat(t, Primary, 1, 0), "repair primary": honest.cheat(t, Primary, 6, 3),
		"systematic secondary": honest.cheat(t, Secondary, 0, 11), "repair secondary": honest.cheat(t, Secondary, 5, 2),
		"padding": padding,
	} {
		t.Run(name, func(t *testing.T) {
			for _, axis := range axes {
				for _, subset := range subsets(shards, SliversNeeded(shards, axis)) {
					d := f.decoder(t, axis, subset, Options{})
					_, err := d.Decode(t.Context())
					switch proof := inconsistency(t, err); {
					case name != "padding":
						must(t, proof.Verify(f.Metadata))
					case proof != nil:
						t.Fatal("there is a proof about padding")
					default:
						e, err := d.Encoded(t.Context())
						must(t, err)
						if !capture(t, e, nil).equal(f) {
							t.Fatal("a healer gets other slivers than the writer's")
						}
					}
					must(t, d.Close())
				}
			}
		})
	}
}

// claim returns true symbols and openings, dressed up as a proof.
func (f fixture) claim(t tester, axis Axis, target SliverIndex, sources []SliverIndex) *InconsistencyProof {
	symbols, err := Symbols(f.layout, axis.Other(), f.pick(axis.Other(), sources...), []SliverIndex{target}, true)
	must(t, err)
	return &InconsistencyProof{Axis: axis, Target: target, Sources: sources, Symbols: symbols}
}

func TestFailedRecoveryYieldsAProof(t *testing.T) {
	for _, axis := range axes {
		f := newFixture(t, 13, keystream("recover", 3000), Options{}).cheat(t, axis, 8, 5)
		targets, sources := []SliverIndex{2, 8, 12}, randomSubset(3, 13, axis.Other())
		data, err := Symbols(f.layout, axis.Other(), f.pick(axis.Other(), sources...), targets, true)
		must(t, err)
		_, bad, err := f.Recover(axis, targets, sources, data, true)
		proof := inconsistency(t, err)
		must(t, proof.Verify(f.Metadata))
		if !slices.Equal(bad, targets[1:2]) || proof.Target != 8 || len(proof.Symbols) != ProofSize(f.layout, axis) {
			t.Errorf("bad %v, proof about %d with %d bytes", bad, proof.Target, len(proof.Symbols))
		}
	}
}

func TestNoProofAgainstAGoodBlob(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards, blob := drawBlob(t)
		f, axis := newFixture(t, shards, blob, Options{}), rapid.SampledFrom(axes).Draw(t, "axis")
		index := rapid.Map(rapid.IntRange(0, shards-1), func(i int) SliverIndex { return SliverIndex(i) })
		target, sources := index.Draw(t, "target"), drawSubset(t, shards, axis.Other())
		repeated := slices.Clone(sources)
		repeated[0] = repeated[1]
		at, other := rapid.IntRange(0, ProofSize(f.layout, axis)-1).Draw(t, "at"), index.Draw(t, "other")
		for name, forge := range map[string]func(p *InconsistencyProof){
			"nothing":          func(*InconsistencyProof) {},
			"a byte":           func(p *InconsistencyProof) { p.Symbols[at]++ },
			"the target":       func(p *InconsistencyProof) { p.Target = other },
			"a padding target": func(p *InconsistencyProof) { p.Target += SliverIndex(shards) },
			"the axis":         func(p *InconsistencyProof) { p.Axis = axis.Other() },
			"no axis":          func(p *InconsistencyProof) { p.Axis += 2 },
			"the order":        func(p *InconsistencyProof) { slices.Reverse(p.Sources) },
			"a source twice":   func(p *InconsistencyProof) { *p = *f.claim(t, axis, target, repeated) },
			"too few":          func(p *InconsistencyProof) { *p = *f.claim(t, axis, target, sources[1:]) },
			"the length":       func(p *InconsistencyProof) { p.Symbols = p.Symbols[1:] },
		} {
			p := f.claim(t, axis, target, slices.Clone(sources))
			forge(p)
			if err := p.Verify(f.Metadata); !errors.Is(err, ErrBadProof) {
				t.Fatalf("forging %s gives %v", name, err)
			}
		}
	})
}

func FuzzProof(f *testing.F) {
	good := newFixture(f, 7, keystream("fuzz", 50), Options{})
	f.Add(byte(Secondary), uint16(6), []byte{0, 3, 5}, good.claim(f, Secondary, 6, []SliverIndex{0, 3, 5}).Symbols)
	f.Fuzz(func(t *testing.T, axis byte, target uint16, sources, symbols []byte) {
		p := InconsistencyProof{Axis: Axis(axis), Target: SliverIndex(target), Symbols: symbols}
		for _, source := range sources {
			p.Sources = append(p.Sources, SliverIndex(source))
		}
		if err := p.Verify(good.Metadata); !errors.Is(err, ErrBadProof) {
			t.Fatalf("a proof against a good blob gives %v", err)
		}
	})
}
