package gather

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// How long a node that failed, or lied, is asked only after all others.
const (
	failurePenalty = 30 * time.Second
	liePenalty     = 10 * time.Minute
)

// suspects remembers the nodes that lately failed or lied.
type suspects struct {
	mu    sync.Mutex // guards until
	until map[chain.NodeID]time.Time
}

// add makes a node a suspect for at least penalty from now. It reports whether less than half of
// that was left of an earlier penalty, so that callers do not log the same node over and over.
func (s *suspects) add(id chain.NodeID, penalty time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if s.until == nil {
		s.until = map[chain.NodeID]time.Time{}
	}
	for other, until := range s.until {
		if until.Before(now) {
			delete(s.until, other)
		}
	}
	left := s.until[id].Sub(now)
	if left < penalty {
		s.until[id] = now.Add(penalty)
	}
	return left < penalty/2
}

func (s *suspects) remove(id chain.NodeID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.until, id)
}

func (s *suspects) has(id chain.NodeID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Now().Before(s.until[id])
}

// holders returns the committees that may hold a blob, the likelier first. During an epoch change,
// older blobs are read from the old committee. Afterwards its members may still hold shards that
// their new owners have not fetched yet.
func holders(state *chain.State, certified chain.Epoch) []*chain.Committee {
	switch {
	case state.Previous == nil:
		return []*chain.Committee{state.Current}
	case state.Changing && certified < state.Epoch:
		return []*chain.Committee{state.Previous, state.Current}
	}
	return []*chain.Committee{state.Current, state.Previous}
}

// offers lists who holds which shards, in the order in which to ask. Suspects come last and, if no
// shards are preferred, the caller's own node first. Otherwise the order is by committee, then the
// preferred shards first, then by distance from shard start, so that different blobs load different
// members.
func (g *Gatherer) offers(committees []*chain.Committee, preferred codec.ShardSet, start codec.ShardIndex) []offer {
	type ranked struct {
		offer
		class, tier, distance int
	}
	var all []ranked
	listed := map[chain.NodeID]codec.ShardSet{}
	for rank, committee := range committees {
		for _, m := range committee.Members {
			shards := m.Shards.Minus(listed[m.ID])
			if !g.network.Reaches(m) || shards.Empty() {
				continue
			}
			listed[m.ID] = listed[m.ID].Union(shards)
			class := 1
			if g.suspects.has(m.ID) {
				class = 2
			}
			distance := committee.Shards
			for shard := range shards.All() {
				distance = min(distance, (int(shard)-int(start)+committee.Shards)%committee.Shards)
			}
			if g.config.IsSelf(m) && preferred.Empty() {
				class = 0
			}
			for tier, part := range []codec.ShardSet{shards.Intersect(preferred), shards.Minus(preferred)} {
				if !part.Empty() {
					all = append(all, ranked{offer{m.ID, part}, class, 2*rank + tier, distance})
				}
			}
		}
	}
	slices.SortStableFunc(all, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(a.class, b.class), cmp.Compare(a.tier, b.tier), cmp.Compare(a.distance, b.distance))
	})
	offers := make([]offer, len(all))
	for i, r := range all {
		offers[i] = r.offer
	}
	return offers
}

// firstShard returns the shard of a blob's first primary sliver.
func firstShard(id codec.BlobID, shards int) codec.ShardIndex {
	return codec.Place(id, shards).Shard(codec.Primary, 0)
}

// ShardsOf returns the shards that hold the slivers from first up to end.
func ShardsOf(place codec.Placement, axis codec.Axis, first, end int) codec.ShardSet {
	shards := make([]codec.ShardIndex, 0, end-first)
	for i := first; i < end; i++ {
		shards = append(shards, place.Shard(axis, codec.SliverIndex(i)))
	}
	return codec.NewShardSet(shards...)
}

// sliversOf returns the slivers that shards hold, in ascending shard order.
func sliversOf(meta *codec.Metadata, axis codec.Axis, shards codec.ShardSet) []codec.SliverIndex {
	return codec.Place(meta.ID(), meta.Layout().Shards()).Slivers(axis, shards)
}
