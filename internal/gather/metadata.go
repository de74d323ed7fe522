package gather

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// shareSize is about the bytes of one shard's share of the metadata.
const shareSize = 192

// Found is the outcome of the search for one blob's metadata.
type Found struct {
	Blob
	// Err is a *Shortage, or a *protocols.Refusal that members of one-honest
	// weight agree on: NotCertified, InvalidBlob or Blocked.
	Err error
}

// search is the state of the search for one blob's metadata.
type search struct {
	builder *codec.MetadataBuilder

	mu        sync.Mutex // guards all below
	certified chain.Epoch
	voted     map[chain.NodeID]bool
	weights   map[denial]int
	agreed    *protocols.Refusal
}

// denial is a refusal without its text, so that equal ones can be counted together.
type denial struct {
	reason protocols.Reason
	event  chain.EventID
}

// vote counts a member's refusal, and reports whether members of one-honest weight now agree on it.
// That ends the search: an honest node catches up with the chain before it denies a blob.
func (s *search) vote(shards int, from chain.Member, refusal *protocols.Refusal) bool {
	v := denial{refusal.Reason, refusal.Event}
	if v.reason == protocols.NotRegistered {
		v.reason = protocols.NotCertified
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.voted[from.ID] || v.reason != protocols.NotCertified && v.reason != protocols.InvalidBlob && v.reason != protocols.Blocked {
		return false
	}
	s.voted[from.ID] = true
	if s.weights[v] += from.Shards.Len(); s.weights[v] < chain.OneHonest(shards) {
		return false
	}
	s.agreed = &protocols.Refusal{Reason: v.reason, Message: refusal.Message, Event: v.event}
	return true
}

// Metadata rebuilds the metadata of up to protocols.MaxItems blobs from the
// parts that nodes keep, and checks each against its blob ID.
func (g *Gatherer) Metadata(ctx context.Context, state *chain.State, ids []codec.BlobID) ([]Found, error) {
	if len(ids) == 0 {
		return nil, nil
	}
	offers := mergeByNode(g.offers(holders(state, 0), codec.ShardSet{}, firstShard(ids[0], state.Shards)))
	searches, jobs := make([]*search, len(ids)), make([]*job, len(ids))
	for i, id := range ids {
		searches[i] = &search{builder: codec.NewMetadataBuilder(id, state.Shards), voted: map[chain.NodeID]bool{}, weights: map[denial]int{}}
		jobs[i] = &job{offers: slices.Clone(offers), missing: searches[i].builder.Missing, whole: true, unit: shareSize}
	}

	fetch := func(ctx context.Context, to Member, run *run, r *request) error {
		asked := make([]codec.BlobID, len(r.asks))
		for item := range r.asks {
			asked[item] = ids[r.asks[item].job]
		}
		return to.Metadata(ctx, asked, func(item int, part protocols.MetadataPart, refusal *protocols.Refusal) error {
			run.moved(r)
			index := r.asks[item].job
			s := searches[index]
			if refusal != nil {
				at := slices.IndexFunc(state.Current.Members, func(m chain.Member) bool { return m.ID == r.node })
				if at >= 0 && s.vote(state.Shards, state.Current.Members[at], refusal) {
					run.update(func(*planner) { jobs[index].abandoned = true })
				}
				run.refused(r, item, refusal)
				return nil
			}
			if _, err := s.builder.Add(part.Part); err != nil {
				return fmt.Errorf("%w: %w", errLied, err)
			}
			s.mu.Lock()
			s.certified = part.CertifiedEpoch
			s.mu.Unlock()
			run.update(func(p *planner) { p.delivered(r, item, r.asks[item].shards) })
			return nil
		})
	}
	causes, err := g.collect(ctx, state, jobs, g.searching(), fetch)
	if err == nil && g.offerFormerHolders(ctx, state, ids, jobs, offers) {
		_, err = g.collect(ctx, state, jobs, g.searching(), fetch)
	}
	if err != nil {
		return nil, err
	}

	found := make([]Found, len(ids))
	for i, s := range searches {
		found[i].Blob = Blob{Meta: s.builder.Metadata(), CertifiedEpoch: s.certified}
		if found[i].Meta == nil && s.agreed != nil {
			found[i].Err = s.agreed
		} else {
			found[i].Err = jobs[i].shortage("metadata", codec.SliversNeeded(state.Shards, codec.Primary), causes)
		}
	}
	return found, nil
}

// offerFormerHolders looks for nodes outside the two committees that hold slivers of the blobs
// whose jobs are still open. It makes them those jobs' offers, and reports whether it found any.
func (g *Gatherer) offerFormerHolders(ctx context.Context, state *chain.State, ids []codec.BlobID, jobs []*job, asked []offer) (some bool) {
	var (
		open    []*job
		openIDs []codec.BlobID
	)
	for i, j := range jobs {
		if j.open() {
			open, openIDs = append(open, j), append(openIDs, ids[i])
		}
	}
	if len(open) == 0 {
		return false
	}
	former := slices.DeleteFunc(g.everyHolder(state), func(m chain.Member) bool {
		return slices.ContainsFunc(asked, func(o offer) bool { return o.node == m.ID })
	})
	for i, where := range g.locate(ctx, state, former, codec.Primary, openIDs) {
		open[i].offers = mergeByNode(slices.Concat(where[:]...))
		some = some || len(open[i].offers) > 0
	}
	return some
}

// mergeByNode merges all offers of a node into its first one.
func mergeByNode(offers []offer) []offer {
	var merged []offer
	for _, o := range offers {
		if at := slices.IndexFunc(merged, func(m offer) bool { return m.node == o.node }); at >= 0 {
			merged[at].shards = merged[at].shards.Union(o.shards)
		} else {
			merged = append(merged, o)
		}
	}
	return merged
}
