package client

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/walrusd/walrusd/chain"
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
