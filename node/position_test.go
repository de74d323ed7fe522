package node

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

func TestShardsGoOnlyWhenAnotherNodeHasTheirSeat(t *testing.T) {
	const self = peer.ID("self")
	key, otherKey := chain.NewSecretKey([32]byte{1}).Public(), chain.NewSecretKey([32]byte{2}).Public()
	shards := codec.NewShardSet(0, 1, 2, 3)
	seatedAs := func(id peer.ID, key chain.PublicKey) *chain.State {
		return &chain.State{Epoch: 1, Current: &chain.Committee{Members: []chain.Member{{PeerID: id, Key: key, Shards: shards}}}}
	}
	p := position{Epoch: 1}
	for _, id := range []peer.ID{self, "", "changed", self} {
		if p.adopt(seatedAs(id, key), self, key); p.Drop.Active || p.Owned.Union(p.Leaving.ShardSet).Len() != shards.Len() {
			t.Fatalf("with its seat under peer ID %q, the node gives up shards: %+v", string(id), p)
		}
	}
	if p.adopt(seatedAs("other", otherKey), self, key); !p.Drop.Active || p.Dropping.Len() != shards.Len() {
		t.Errorf("the node keeps another's shards: %+v", p)
	}
}
