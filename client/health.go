package client

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/protocols"
)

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
