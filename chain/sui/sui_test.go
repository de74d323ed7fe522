package sui

import (
	"encoding/hex"
	"math"
	"math/big"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
)

func TestCostIsExactOrSaturates(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		state := &chain.State{StoragePrice: rapid.Uint64().Draw(t, "storage"), WritePrice: rapid.Uint64().Draw(t, "write")}
		size, epochs := rapid.Uint64().Draw(t, "size"), rapid.Uint32().Draw(t, "epochs")
		n := func(v uint64) *big.Int { return new(big.Int).SetUint64(v) }
		units, want := n(size), n(state.StoragePrice)
		units.Add(units, n(1<<20-1)).Rsh(units, 20)
		if want.Mul(want, n(uint64(epochs))).Add(want, n(state.WritePrice)).Mul(want, units); !want.IsUint64() {
			want = n(math.MaxUint64)
		}
		if got := Cost(state, size, epochs); got != want.Uint64() {
			t.Fatalf("got %d, want %d", got, want)
		}
	})
}

func TestPresets(t *testing.T) {
	for _, name := range []string{"mainnet", "testnet"} {
		c, ok := Preset(name)
		if !ok || !strings.Contains(c.Endpoints[0], name) || c.ChainID == "" || c.withDefaults().pollInterval() != time.Second {
			t.Errorf("%s: %+v, %v", name, c, ok)
		}
	}
	if _, ok := Preset("devnet"); ok {
		t.Error("devnet has a preset")
	}
}

func TestANetworkKeyIsAPeerID(t *testing.T) {
	raw, _ := hex.DecodeString("026780c5fc70275e2c7061a0e7877bb174deadeb9887027f3fa83654158ba7f50c")
	if got := peerOf(move.Pool{NetworkKey: string(raw)}).String(); got != "Qme6QiWFWVVTGy56PVongdjAynqQ9KBupD4MoDR6wZCrk4" {
		t.Errorf("got peer %s", got)
	}
	for range 20 {
		_, key, _ := crypto.GenerateKeyPair(crypto.ECDSA, 0)
		want, _ := peer.IDFromPublicKey(key)
		if raw, err := networkKey(key); err != nil || peerOf(move.Pool{NetworkKey: string(raw)}) != want {
			t.Fatalf("key %x, error %v, is not peer %s", raw, err, want)
		}
	}
}

const (
	nodePeer  = "Qme6QiWFWVVTGy56PVongdjAynqQ9KBupD4MoDR6wZCrk4"
	relayAddr = "/ip4/192.0.2.1/udp/1/quic-v1/p2p/" + nodePeer + "/p2p-circuit"
)

func TestAddressesLoseOnlyTheNodesOwnID(t *testing.T) {
	id, _ := peer.Decode(nodePeer)
	addrs := []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/192.0.2.2/tcp/2/p2p/" + nodePeer), multiaddr.StringCast(relayAddr)}
	got, err := networkAddress(id, addrs)
	if want := "/ip4/192.0.2.2/tcp/2," + relayAddr; got != want || err != nil || !parseAddrs(got)[1].Equal(addrs[1]) {
		t.Errorf("got %q, error %v; want %q", got, err, want)
	}
	if _, err := networkAddress("another", addrs); err == nil {
		t.Error("another peer's address was taken")
	}
}

// Anyone can write these two fields.
func FuzzPoolFields(f *testing.F) {
	f.Add("/ip4/192.0.2.2/tcp/2,"+relayAddr, "\x02"+strings.Repeat("\x01", 32))
	f.Add("node.example:9185,,/p2p/"+nodePeer, "")
	f.Fuzz(func(t *testing.T, address, key string) {
		if id := peerOf(move.Pool{NetworkKey: key}); id != "" && len(key) != 33 {
			t.Fatalf("key %x gives peer %s", key, id)
		}
		for _, addr := range parseAddrs(address) {
			if _, err := multiaddr.NewMultiaddrBytes(addr.Bytes()); err != nil {
				t.Fatalf("%q gives the bad address %q: %v", address, addr, err)
			}
		}
	})
}

func TestTimedCallsAreDue(t *testing.T) {
	changed, first := time.Unix(1000, 0), time.Unix(50, 0)
	staked := map[chain.NodeID]uint64{{1}: 1}
	for _, c := range []struct {
		epoch  chain.Epoch
		phase  move.Phase
		stakes map[chain.NodeID]uint64
		want   time.Time
	}{
		{0, move.Done, nil, time.Time{}},
		{0, move.Done, staked, first},
		{0, move.Selected, staked, first},
		{3, move.Syncing, staked, time.Time{}},
		{3, move.Done, staked, changed.Add(30 * time.Minute)},
		{3, move.Selected, nil, changed.Add(time.Hour)},
	} {
		r := roster{stakes: c.stakes, staking: move.Staking{Epoch: c.epoch, Phase: c.phase, EpochDuration: time.Hour, Changed: changed, FirstEpochStart: first}}
		if got, ok := r.due(); !got.Equal(c.want) || ok == c.want.IsZero() {
			t.Errorf("%+v: got %v, %v", c, got, ok)
		}
	}
}
