package chain

import "github.com/libp2p/go-libp2p/core/peer"

// Peers returns the addresses of the nodes that hold shards, held them in the
// last epoch, or have stake to hold them in the next.
func (s *State) Peers() []peer.AddrInfo {
	var peers []peer.AddrInfo
	listed := map[peer.ID]bool{"": true}
	add := func(m Member) {
		if !listed[m.PeerID] {
			listed[m.PeerID] = true
			peers = append(peers, peer.AddrInfo{ID: m.PeerID, Addrs: m.Addrs})
		}
	}
	for _, committee := range []*Committee{s.Current, s.Next, s.Previous} {
		if committee != nil {
			for _, m := range committee.Members {
				add(m)
			}
		}
	}
	for _, m := range s.Others {
		if m.Stake > 0 {
			add(m)
		}
	}
	return peers
}
