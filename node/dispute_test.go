package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"testing"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// awaitInvalid waits until every running node has dropped a blob and points at the event.
func (n *testnet) awaitInvalid(id codec.BlobID) {
	n.t.Helper()
	for i := range n.Len() {
		eventually(n.t, func() error {
			status, err := n.raw.Status(n.ctx, n.id(i), id)
			if err == nil && !status.Invalid {
				err = fmt.Errorf("node %d has status %+v", i, status)
			}
			return err
		})
		if held := n.holding(i, id); held != (store.Holding{}) {
			n.t.Fatalf("node %d still holds %+v", i, held)
		}
	}
	var invalid *client.InvalidError
	err := n.client.Read(n.ctx, id, io.Discard)
	if !errors.As(err, &invalid) || !errors.Is(err, client.ErrInconsistent) || invalid.Event != must(n.client.Status(n.ctx, id))(n.t).Event {
		n.t.Fatalf("reading an invalid blob gave %v", err)
	}
}

// deaf takes no proof, so that a bad blob stays for the next reader.
type deaf struct{ protocols.Service }

func (deaf) Disprove(context.Context, protocols.Caller, codec.BlobID, []byte, *codec.InconsistencyProof, protocols.Upload) (protocols.Attestation, error) {
	return protocols.Attestation{}, protocols.Refuse(protocols.Internal, "not listening")
}

func TestReadConsistencyWhicheverSliversAReaderGets(t *testing.T) {
	t.Parallel()
	n := start(t, 7, 7)
	data := content(1, 10_001)
	cheats := map[string]*encoding{
		"a systematic primary sliver": n.cheat(data, codec.Primary, 0),
		"a repair primary sliver":     n.cheat(data, codec.Primary, 6),
		"a secondary sliver":          n.cheat(data, codec.Secondary, 5),
		"the padding":                 n.cheatInPadding(data),
	}
	for _, e := range cheats {
		n.certifyWith(e, span(0, 7)...)
	}
	// Three slivers decode. Let each three of the seven nodes be the only ones to serve.
	for serving := range 1 << 7 {
		if bits.OnesCount(uint(serving)) != 3 || testing.Short() && serving%5 != 0 {
			continue
		}
		for i := range 7 {
			if serving>>i&1 == 1 {
				n.corrupt(func(s protocols.Service) protocols.Service { return deaf{s} }, i)
			} else {
				n.corrupt(func(s protocols.Service) protocols.Service { return deaf{refusing(s)} }, i)
			}
		}
		for where, e := range cheats {
			var got bytes.Buffer
			if err := n.client.Read(n.ctx, e.meta.ID(), &got); !errors.Is(err, client.ErrInconsistent) || got.Len() > 0 {
				t.Fatalf("a cheat in %s, read from nodes %07b, gave %d bytes and %v", where, serving, got.Len(), err)
			}
		}
	}
}

func TestAFailedReadGetsTheBlobInvalidated(t *testing.T) {
	t.Parallel()
	for name, configure := range map[string][]func(int, *node.Config){"with gossip": nil, "without": {noGossip}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := start(t, 7, 70, configure...)
			for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
				e := n.cheat(content(1, 30_000), axis, 50)
				n.certifyWith(e, span(0, 7)...)
				if err := n.client.Read(n.ctx, e.meta.ID(), io.Discard); !errors.Is(err, client.ErrInconsistent) {
					t.Fatalf("got %v", err)
				}
				n.awaitInvalid(e.meta.ID())
			}
		})
	}
}

func TestAFailedRecoveryGetsTheBlobInvalidated(t *testing.T) {
	t.Parallel()
	n := start(t, 7, 70, noGossip)
	for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
		// The altered sliver must be one that node 6 is left to recover.
		for seed := uint64(0); ; seed++ {
			e := n.cheat(content(seed, 30_000), axis, 9)
			if n.Node(6).Owned().Has(codec.Place(e.meta.ID(), 70).Shard(axis, 9)) {
				n.certifyWith(e, span(0, 6)...)
				n.awaitInvalid(e.meta.ID())
				break
			}
		}
	}
}

func TestBadPaddingIsHealedAndNeverInvalidated(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40)
	e := n.cheatInPadding(content(1, 30_001))
	n.certifyWith(e, 0, 1, 2)
	n.awaitHealth(3, "healed", func(h protocols.Health) bool { return h.Healing.HealedBlobs == 1 })
	if err := n.client.Read(n.ctx, e.meta.ID(), io.Discard); !errors.Is(err, client.ErrInconsistent) || errors.As(err, new(*client.InvalidError)) {
		t.Fatalf("got %v", err)
	}
}

func TestNoProofGetsAGoodBlobInvalidated(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 10)
	b := n.storeMany(1, 5000)[0]
	e := n.encode(b.data)
	layout, sources := e.meta.Layout(), []codec.SliverIndex{0, 1, 2, 3}
	genuine := must(codec.Symbols(layout, codec.Primary, e.slivers[codec.Primary][:4*layout.SliverSize(codec.Primary)], []codec.SliverIndex{8}, true))(t)
	altered := bytes.Clone(genuine)
	altered[0] ^= 1
	for _, proof := range []codec.InconsistencyProof{
		{Axis: codec.Secondary, Target: 8, Sources: sources, Symbols: genuine},
		{Axis: codec.Secondary, Target: 8, Sources: sources, Symbols: altered},
		{Axis: codec.Secondary, Target: 7, Sources: sources, Symbols: genuine},
		{Axis: codec.Secondary, Target: 8, Sources: []codec.SliverIndex{0, 0, 2, 3}, Symbols: genuine},
		{Axis: codec.Secondary, Target: 8, Sources: sources[:3], Symbols: genuine},
		{Axis: codec.Secondary, Target: 10, Sources: sources, Symbols: genuine},
	} {
		for i := range n.Len() {
			wantRefusal(n.raw.Disprove(n.ctx, n.id(i), e.meta, &proof))(t, protocols.BadProof)
		}
	}
	n.mustRead(b)
}
