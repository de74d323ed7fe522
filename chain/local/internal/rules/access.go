package rules

import (
	"bytes"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

func (s *Step) setAccess(closed bool) {
	s.system.Closed = closed
	s.saveSystem()
	s.emit(&pb.Event{Kind: pb.Event_STATE_CHANGED})
}

// shutOut ends a retired node's access at once, if r asks for that.
func (s *Step) shutOut(node *pb.Node, r *pb.Retire) {
	if r.ShutOut && s.rules() >= Voting {
		node.ShutOut = true
		s.saveNode(node)
	}
}

// Admits reports whether a closed network serves a peer as one of its nodes. A retired one is served while it
// may have shards to hand over.
func (v *View) Admits(id peer.ID) bool {
	return v.Trusts(id) && (!v.roster.nodes[id].GetShutOut() || slices.Contains(v.State.Voters, id))
}

// MayWrite reports whether an account has the right to write, which on a closed network is also the right to
// read. It agrees with Step.authorize.
func (v *View) MayWrite(r Reader, account chain.Address) bool {
	switch {
	case slices.Contains(v.State.Administrators, account), r.Get(tableAllowed.key(account[:])) != nil:
		return true
	case r.Get(tableRevoked.key(account[:])) != nil:
		return false
	}
	for id, node := range v.roster.nodes {
		if bytes.Equal(node.Profile.Account, account[:]) && !node.ShutOut && (node.Stake > 0 || !v.State.Current.ShardsOf(id).Empty()) {
			return true
		}
	}
	return false
}

// AccessDigest is what a wallet signs to prove its account to a node. The label keeps it apart from any
// transaction's digest, and the peer IDs, which the connection has proved, keep a node from passing it on.
func AccessDigest(c *pb.Challenge, node, caller peer.ID) [32]byte {
	return Hash("access", c.Network, []byte(node), []byte(caller), c.Nonce)
}

// CoarseAnchor returns an anchor that is good at that height, and says little about how much has been written.
func CoarseAnchor(height uint64) uint64 { return height - height%(AnchorWindow/2) }
