package codec

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
)

// ErrBadProof means that an InconsistencyProof proves nothing.
var ErrBadProof = errors.New("bad inconsistency proof")

// InconsistentError reports that a blob's writer did not encode it correctly.
// No reader can ever get that blob.
type InconsistentError struct {
	// Proof lets others check the inconsistency. It is nil if the encoding is correct but its
	// padding is not zero, for which there is no proof.
	Proof *InconsistencyProof
}

func (e *InconsistentError) Error() string {
	if e.Proof == nil {
		return "the blob is inconsistent: its writer padded it with bytes other than zero"
	}
	return fmt.Sprintf("the blob is inconsistent: its writer committed to a %v sliver %d that does not fit the others", e.Proof.Axis, e.Proof.Target)
}

// InconsistencyProof holds committed symbols that decode to a sliver other than
// the one that the metadata commits to.
type InconsistencyProof struct {
	Axis    Axis // of the target
	Target  SliverIndex
	Sources []SliverIndex // of the other axis
	Symbols []byte        // for each source, its symbol and then its opening
}

// ProofSize returns the length of Symbols in a proof about a sliver of an axis.
func ProofSize(layout Layout, axis Axis) int {
	return layout.sliverSymbols(axis) * layout.itemSize(true)
}

// Verify returns nil if p proves that m is not the metadata of any encoding.
// Every error wraps ErrBadProof.
func (p *InconsistencyProof) Verify(m *Metadata) error {
	if p == nil {
		return fmt.Errorf("%w: it is empty", ErrBadProof)
	}
	l, targets := m.layout, []SliverIndex{p.Target}
	if err := l.checkIndexes(p.Axis, targets); err != nil {
		return fmt.Errorf("%w: %w", ErrBadProof, err)
	}
	if _, err := l.checkSources(p.Axis.Other(), p.Sources); err != nil {
		return fmt.Errorf("%w: %w", ErrBadProof, err)
	}
	if want := ProofSize(l, p.Axis); len(p.Symbols) != want {
		return fmt.Errorf("%w: it has %d bytes of symbols, not %d", ErrBadProof, len(p.Symbols), want)
	}
	item := l.itemSize(true)
	for i, source := range p.Sources {
		if !m.VerifySymbols(p.Axis.Other(), source, targets, p.Symbols[i*item:][:item]) {
			return fmt.Errorf("%w: the symbol of %v sliver %d is not the committed one", ErrBadProof, p.Axis.Other(), source)
		}
	}
	if _, bad, _ := m.Recover(p.Axis, targets, p.Sources, p.Symbols, true); len(bad) == 0 {
		return fmt.Errorf("%w: its symbols decode to the committed %v sliver %d", ErrBadProof, p.Axis, p.Target)
	}
	return nil
}

// disprove builds a proof against claimed. e is the re-encoding of slivers that match claimed. The
// target is a sliver whose root in e differs from the claimed one, and the sources are slivers of
// the other axis whose roots agree. One of the two axes always has enough of those.
func (e *Encoded) disprove(ctx context.Context, claimed *Metadata) (*InconsistencyProof, error) {
	var agree, differ [2][]SliverIndex
	for _, axis := range []Axis{Primary, Secondary} {
		for i := range SliverIndex(e.layout.shards) {
			if e.metadata.sliverRoot(axis, i) == claimed.sliverRoot(axis, i) {
				agree[axis] = append(agree[axis], i)
			} else {
				differ[axis] = append(differ[axis], i)
			}
		}
	}
	for _, axis := range []Axis{Secondary, Primary} {
		if needed := e.layout.sliverSymbols(axis); len(differ[axis]) > 0 && len(agree[axis.Other()]) >= needed {
			return e.prove(ctx, axis, differ[axis][0], agree[axis.Other()][:needed])
		}
	}
	return nil, errors.New("verified slivers changed while they were decoded: check this machine's memory and the disk that holds its temporary files")
}

func (e *Encoded) prove(ctx context.Context, axis Axis, target SliverIndex, sources []SliverIndex) (*InconsistencyProof, error) {
	proof := &InconsistencyProof{Axis: axis, Target: target, Sources: sources}
	var slivers bytes.Buffer
	for batch := range slices.Chunk(sources, max(8*batchBytes/e.layout.SliverSize(axis.Other()), 1)) {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		slivers.Reset()
		if err := e.WriteSlivers(&slivers, axis.Other(), batch); err != nil {
			return nil, err
		}
		symbols, err := Symbols(e.layout, axis.Other(), slivers.Bytes(), []SliverIndex{target}, true)
		if err != nil {
			return nil, err
		}
		proof.Symbols = append(proof.Symbols, symbols...)
	}
	return proof, nil
}
