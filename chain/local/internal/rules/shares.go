package rules

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
)

// Shares returns how many shards the present stakes give each admitted node. A
// state does not show the order that breaks ties, so each may be off by one.
func Shares(state *chain.State) map[peer.ID]int {
	var (
		ids    []peer.ID
		stakes []uint64
	)
	for _, m := range slices.Concat(state.Current.Members, state.Others) {
		// The state may be a peer's, and apportion relies on these limits.
		if m.Stake > 0 && len(ids) < maxActive {
			ids, stakes = append(ids, m.PeerID), append(stakes, min(m.Stake, maxStake))
		}
	}
	shares := map[peer.ID]int{}
	if len(ids) > 0 {
		for i, shards := range apportion(stakes, state.Shards) {
			shares[ids[i]] = shards
		}
	}
	return shares
}
