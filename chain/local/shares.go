package local

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// Shares returns how many shards each admitted node gets, give or take one, when
// a committee is next selected by the stakes of that state.
func Shares(state *chain.State) map[peer.ID]int { return rules.Shares(state) }
