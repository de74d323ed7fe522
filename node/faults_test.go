package node_test

import (
	"bytes"
	"context"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// fault turns a node's honest service into a faulty one.
type fault func(protocols.Service) protocols.Service

type sendFunc = func(codec.ShardSet, []byte) error

func (n *testnet) corrupt(f fault, indexes ...int) {
	for _, i := range indexes {
		n.t.Cleanup(n.Node(i).Intercept(f).Close)
	}
}

func honest(s protocols.Service) protocols.Service { return s }

// hooked calls before ahead of every request for slivers, symbols or metadata.
type hooked struct {
	protocols.Service
	before func(ctx context.Context, from protocols.Caller, operation string) error
}

func hook(before func(ctx context.Context, from protocols.Caller, operation string) error) fault {
	return func(s protocols.Service) protocols.Service { return hooked{s, before} }
}

func (h hooked) Put(ctx context.Context, from protocols.Caller, c chain.Confirmation, metadata []byte, u protocols.Upload) (chain.Signature, error) {
	if err := h.before(ctx, from, "put"); err != nil {
		return chain.Signature{}, err
	}
	return h.Service.Put(ctx, from, c, metadata, u)
}

func (h hooked) Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send sendFunc) error {
	operation := q.Axis.String()
	if !q.Targets.Empty() {
		operation = "symbols"
	}
	if err := h.before(ctx, from, operation); err != nil {
		return err
	}
	return h.Service.Fetch(ctx, from, q, send)
}

func (h hooked) Metadata(ctx context.Context, from protocols.Caller, id codec.BlobID) (protocols.MetadataPart, error) {
	if err := h.before(ctx, from, "metadata"); err != nil {
		return protocols.MetadataPart{}, err
	}
	return h.Service.Metadata(ctx, from, id)
}

// stalling accepts requests and sends nothing but heartbeats.
var stalling = hook(func(ctx context.Context, _ protocols.Caller, _ string) error {
	<-ctx.Done()
	return ctx.Err()
})

// refusing says that it holds nothing.
var refusing = hook(func(context.Context, protocols.Caller, string) error {
	return protocols.Refuse(protocols.NotHeld, "nothing here")
})

// denying says that no blob exists.
var denying = hook(func(context.Context, protocols.Caller, string) error {
	return protocols.Refuse(protocols.NotRegistered, "no such blob")
})

// liar signs with another key, and sends slivers, symbols and metadata that are
// well-formed and wrong.
type liar struct {
	protocols.Service
	shards int
	owned  codec.ShardSet
	// sly tells the truth whenever an opening would expose it.
	sly bool
}

func (n *testnet) makeLiars(sly bool, indexes ...int) {
	for _, i := range indexes {
		shards, owned := n.state().Shards, n.Node(i).Owned()
		n.corrupt(func(s protocols.Service) protocols.Service { return liar{s, shards, owned, sly} }, i)
	}
}

func (l liar) Put(_ context.Context, _ protocols.Caller, c chain.Confirmation, _ []byte, _ protocols.Upload) (chain.Signature, error) {
	return chain.NewSecretKey([32]byte{1}).Sign(c.Bytes()), nil
}

func (l liar) Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send sendFunc) error {
	return l.Service.Fetch(ctx, from, q, func(shards codec.ShardSet, data []byte) error {
		if !l.sly || !q.Openings {
			data = bytes.Clone(data)
			data[0] ^= 1
		}
		return send(shards, data)
	})
}

// Metadata sends shares of other metadata. All liars agree on it.
func (l liar) Metadata(context.Context, protocols.Caller, codec.BlobID) (protocols.MetadataPart, error) {
	layout, err := codec.NewLayout(l.shards, 5)
	if err != nil {
		return protocols.MetadataPart{}, err
	}
	meta, err := codec.NewMetadata(layout, content(99, 64*l.shards))
	if err != nil {
		return protocols.MetadataPart{}, err
	}
	return protocols.MetadataPart{Part: meta.Part(l.owned), CertifiedEpoch: 7}, nil
}

func (l liar) Status(context.Context, protocols.Caller, codec.BlobID) (protocols.BlobStatus, error) {
	return protocols.BlobStatus{Invalid: true}, nil
}

// cheat returns an encoding whose metadata commits to one altered sliver.
func (n *testnet) cheat(data []byte, axis codec.Axis, index codec.SliverIndex) *encoding {
	e := n.encode(data)
	layout := e.meta.Layout()
	sliver := e.sliver(axis, index)
	sliver[len(sliver)/2] ^= 0x40
	root := must(codec.SliverRoots(layout, axis, sliver))(n.t)[0]
	roots, at := bytes.Clone(e.meta.Bytes()), 64*int(index)
	if axis == codec.Secondary {
		at = 64*(layout.Shards()-1-int(index)) + 32
	}
	copy(roots[at:], root[:])
	e.meta = must(codec.NewMetadata(layout, roots))(n.t)
	return e
}

// cheatInPadding returns a correct encoding of data that claims one byte less.
func (n *testnet) cheatInPadding(data []byte) *encoding {
	data = append(bytes.Clone(data), 0xff)
	e := n.encode(data)
	layout := must(codec.NewLayout(n.state().Shards, int64(len(data)-1)))(n.t)
	e.meta = must(codec.NewMetadata(layout, e.meta.Bytes()))(n.t)
	return e
}
