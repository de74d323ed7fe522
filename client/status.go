package client

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/protocols"
)

// Status returns a blob's registrations, by all owners, as members of
// one-honest weight report them. Members that speak only HTTPS do not tell Size, nor the End of deletable objects.
func (c *Client) Status(ctx context.Context, id codec.BlobID) (protocols.BlobStatus, error) {
	state, err := c.state(ctx)
	if err != nil {
		return protocols.BlobStatus{}, err
	}
	return c.status(ctx, state.Current, id)
}

func (c *Client) status(ctx context.Context, committee *chain.Committee, id codec.BlobID) (protocols.BlobStatus, error) {
	// Honest members disagree while a transaction lands between their answers.
	const attempts = 3
	for attempt := 1; ; attempt++ {
		short := &ShortageError{What: "status", Needed: chain.OneHonest(committee.Shards)}
		weights := map[protocols.BlobStatus]int{}
		// A member that speaks libp2p also vouches for the part of its answer that one over HTTPS can give.
		reducedWeights, reducedGiven := map[protocols.BlobStatus]int{}, map[protocols.BlobStatus]bool{}
		for answer := range gather.Poll(ctx, committee, func(ctx context.Context, _ int, m chain.Member) (protocols.BlobStatus, error) {
			return c.network.Member(m).Status(ctx, id)
		}) {
			member := committee.Members[answer.Member]
			if answer.Err != nil {
				short.causes.Add(member, answer.Err)
				continue
			}
			weights[answer.Value] += member.Shards.Len()
			if short.Answered = max(short.Answered, weights[answer.Value]); short.Answered >= short.Needed {
				return answer.Value, nil
			}
			reduced := nodeapi.Reduced(answer.Value)
			reducedWeights[reduced] += member.Shards.Len()
			reducedGiven[reduced] = reducedGiven[reduced] || member.APIAddress != "" && reduced == answer.Value
			if reducedGiven[reduced] && reducedWeights[reduced] >= short.Needed {
				return reduced, nil
			}
		}
		if ctx.Err() != nil {
			return protocols.BlobStatus{}, context.Cause(ctx)
		}
		if len(weights) < 2 || attempt == attempts {
			return protocols.BlobStatus{}, short
		}
	}
}

// Health asks one node, be it a member, a candidate or retired, for its report on itself.
func (c *Client) Health(ctx context.Context, node peer.ID) (protocols.Health, error) {
	state, err := c.state(ctx)
	if err != nil {
		return protocols.Health{}, err
	}
	// The transport is told only where the members are.
	if host, ok := c.transport.(interface{ Peerstore() peerstore.Peerstore }); ok {
		if i := slices.IndexFunc(state.Others, func(m chain.Member) bool { return m.PeerID == node }); i >= 0 {
			host.Peerstore().AddAddrs(node, state.Others[i].Addrs, peerstore.TempAddrTTL)
		}
	}
	return c.peers.Health(ctx, node)
}

// APIHealth is Health for a member that has an APIAddress. Over HTTPS it tells only its status, epoch, uptime and shards.
func (c *Client) APIHealth(ctx context.Context, member chain.Member) (protocols.Health, error) {
	if _, err := c.state(ctx); err != nil {
		return protocols.Health{}, err
	}
	return c.network.APIHealth(ctx, member)
}

// Assessment says whether a network can be read and written, and how many more
// nodes may fail. It is the "network" of `walrus health --json`; see docs/http.md.
type Assessment = survey.Assessment

// Assess asks all nodes for their Health, and waits at most timeout for each.
func (c *Client) Assess(ctx context.Context, timeout time.Duration) (Assessment, error) {
	state, err := c.state(ctx)
	if err != nil {
		return Assessment{}, err
	}
	return survey.Assess(state, survey.Founder(c.reader), survey.Ask(ctx, c, survey.Nodes(state), timeout)), context.Cause(ctx)
}
