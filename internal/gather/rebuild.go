package gather

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// Undescribed is a blob whose metadata no node could give.
type Undescribed struct {
	ID     codec.BlobID
	Layout codec.Layout
	// Silent has the nodes that have just failed to answer, and are not asked again.
	Silent []chain.NodeID
}

// RebuildMetadata gets the metadata of up to protocols.MaxItems blobs back from
// their slivers, and checks it against the blob ID. The result is nil for a blob
// of which too few slivers can be had, or some wrong ones came. Slivers cannot be
// checked one by one here, so each call takes them from the nodes in another order.
func (g *Gatherer) RebuildMetadata(ctx context.Context, state *chain.State, blobs []Undescribed) []*codec.Metadata {
	if len(blobs) == 0 {
		return nil
	}
	ids := make([]codec.BlobID, len(blobs))
	for i, b := range blobs {
		ids[i] = b.ID
	}
	nodes := slices.DeleteFunc(g.everyHolder(state), func(m chain.Member) bool {
		return !slices.ContainsFunc(blobs, func(b Undescribed) bool { return !slices.Contains(b.Silent, m.ID) })
	})
	rebuilt := make([]*codec.Metadata, len(blobs))
	for i, where := range g.locate(ctx, state, nodes, codec.Primary, ids) {
		for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
			if rebuilt[i] != nil || !where.suffices(axis, state.Shards) {
				continue
			}
			var err error
			if rebuilt[i], err = g.rebuild(ctx, state, blobs[i], axis, where[axis]); err != nil {
				log.Debugf("rebuild the metadata of %s from %s slivers: %v", ids[i], axis, err)
			}
		}
	}
	return rebuilt
}

func (g *Gatherer) rebuild(ctx context.Context, state *chain.State, blob Undescribed, axis codec.Axis, offers []offer) (*codec.Metadata, error) {
	rand.Shuffle(len(offers), func(i, j int) { offers[i], offers[j] = offers[j], offers[i] })
	if own := slices.IndexFunc(offers, func(o offer) bool { return g.config.IsSelf(record(state, o.node)) }); own > 0 {
		offers[0], offers[own] = offers[own], offers[0]
	}
	rebuilder := codec.NewRebuilder(blob.ID, blob.Layout, axis, g.config.Codec)
	defer func() { _ = rebuilder.Close() }()
	place := codec.Place(blob.ID, blob.Layout.Shards())
	j := &queryJob{
		job: job{offers: offers, missing: rebuilder.Missing}, layout: blob.Layout, query: protocols.Query{ID: blob.ID, Axis: axis},
		take: func(_ chain.NodeID, shards codec.ShardSet, data []byte) error {
			return rebuilder.Add(place.Slivers(axis, shards), data)
		},
	}
	if _, err := g.fetch(ctx, state, []*queryJob{j}, g.searching()); err != nil {
		return nil, err
	}
	meta, _, err := rebuilder.Rebuild(ctx)
	return meta, err
}
