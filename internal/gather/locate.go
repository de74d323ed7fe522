package gather

import (
	"context"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// locateTimeout bounds the wait for nodes that may have left long ago.
const locateTimeout = 5 * time.Second

// located lists, for each codec.Axis, the slivers of a blob that each node says it holds.
type located [2][]offer

func (l located) shards(axis codec.Axis) (all codec.ShardSet) {
	for _, o := range l[axis] {
		all = all.Union(o.shards)
	}
	return all
}

// suffices reports whether the slivers of an axis are enough to decode the blob.
func (l located) suffices(axis codec.Axis, shards int) bool {
	return l.shards(axis).Len() >= codec.SliversNeeded(shards, axis)
}

// everyHolder lists once each node that has shards or has had some.
func (g *Gatherer) everyHolder(state *chain.State) (nodes []chain.Member) {
	add := func(m chain.Member) {
		if g.network.Reaches(m) && !slices.ContainsFunc(nodes, func(listed chain.Member) bool { return listed.ID == m.ID }) {
			nodes = append(nodes, m)
		}
	}
	for _, committee := range holders(state, state.Epoch) {
		for _, m := range committee.Members {
			add(m)
		}
	}
	for _, m := range state.Others {
		if m.Retired || m.Stake > 0 {
			add(m)
		}
	}
	return nodes
}

// NoteContact tells the Gatherer that a node has just made contact, so that it is no longer skipped as
// absent.
func (g *Gatherer) NoteContact(id chain.NodeID) { g.absent.remove(id) }

// locate asks nodes what they hold of up to protocols.MaxItems blobs. A node keeps the shards that
// their new owner never took, for many epochs if need be, so the last two committees do not tell
// where every sliver is. The answers are hints: what is fetched because of them is verified as
// usual. locate stops waiting once the answers name enough slivers of the axis to decode each blob.
func (g *Gatherer) locate(ctx context.Context, state *chain.State, nodes []chain.Member, axis codec.Axis, ids []codec.BlobID) []located {
	// Skip the former members that lately failed to answer, so that they do not delay every search.
	nodes = slices.DeleteFunc(nodes, func(m chain.Member) bool { return m.Shards.Empty() && g.absent.has(m.ID) })
	ctx, cancel := context.WithTimeout(ctx, locateTimeout)
	defer cancel()
	queries, all := make([]protocols.HoldingQuery, len(ids)), codec.ShardRange(0, state.Shards)
	for i, id := range ids {
		queries[i] = protocols.HoldingQuery{ID: id, Shards: all}
	}
	found := make([]located, len(ids))
	for answer := range Poll(ctx, &chain.Committee{Members: nodes}, func(ctx context.Context, _ int, m chain.Member) ([]protocols.Wanted, error) {
		held := make([]protocols.Wanted, len(ids))
		return held, g.network.Member(m).Holdings(ctx, queries, func(item int, more protocols.Wanted) {
			for axis := range more {
				held[item][axis] = held[item][axis].Union(more[axis])
			}
		})
	}) {
		node := nodes[answer.Member]
		if answer.Err != nil && node.Shards.Empty() {
			g.absent.add(node.ID, failurePenalty)
		}
		for i, held := range answer.Value {
			for axis, shards := range held {
				if !shards.Empty() {
					found[i][axis] = append(found[i][axis], offer{node.ID, shards})
				}
			}
		}
		if !slices.ContainsFunc(found, func(l located) bool { return !l.suffices(axis, state.Shards) }) {
			break
		}
	}
	return found
}
