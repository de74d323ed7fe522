package survey

import "github.com/walrusd/walrusd/chain"

// Readers says in one line who can read a network's blobs, and how to narrow that.
func Readers(state *chain.State) string {
	const open = "anyone who can reach a node"
	switch {
	case state.Closed:
		return "only members and allowed accounts (access is closed)"
	case state.Rules == 0:
		return "anyone; `walrus store --encrypt` keeps a file private"
	case state.Rules < chain.VotingRules:
		return open + " (access is open); closing it needs `walrus upgrade-network`"
	}
	return open + " (access is open); `walrus access closed` ends that"
}
