package rules

import (
	"maps"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
)

func TestShardCountsKeepTheCapOnOneNode(t *testing.T) {
	state := &chain.State{
		Shards:  12,
		Current: &chain.Committee{Members: []chain.Member{{PeerID: "large", Stake: 1 << 63}, {PeerID: "retiring"}}},
		Others:  []chain.Member{{PeerID: "b", Stake: 1}, {PeerID: "c", Stake: 1}, {PeerID: "candidate"}},
	}
	if got := ShardCounts(state); !maps.Equal(got, map[peer.ID]int{"large": 8, "b": 2, "c": 2}) {
		t.Errorf("the shares are %v", got)
	}
}
