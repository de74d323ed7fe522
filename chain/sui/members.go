package sui

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/codec"
)

// fillCommittees sets the committees and the other nodes of state. The old state may be nil.
func (f facts) fillCommittees(state, old *chain.State, own chain.PublicKey) {
	nodes := f.nodes()
	members := f.members(nodes, own)
	committee := func(epoch chain.Epoch, listed []move.Member, keys map[chain.NodeID]chain.PublicKey) *chain.Committee {
		c := &chain.Committee{Epoch: epoch, Shards: state.Shards}
		for _, member := range listed {
			m := members[member.Node]
			if key, ok := keys[member.Node]; ok {
				m.Key = key
			}
			m.Shards = codec.NewShardSet(member.Shards...)
			c.Members = append(c.Members, m)
		}
		return c
	}
	state.Current = committee(state.Epoch, f.staking.Current, parseKeys(f.system.Keys))
	if len(f.staking.Next) > 0 {
		state.Next = committee(state.Epoch+1, f.staking.Next, parseKeys(f.nextKeys))
	}
	if len(f.staking.Previous) > 0 {
		state.Previous = committee(state.Epoch-1, f.staking.Previous, keysSeen(old, state.Epoch-1))
	}
	for _, node := range nodes {
		if _, isMember := f.system.Keys[node]; !isMember {
			state.Others = append(state.Others, members[node])
		}
	}
}

// members reads the nodes' pools. A node is unreachable if its network key does not parse or imitates own's;
// see Config.NodeKey. One that has only an HTTPS API gets no peer ID, unless it is own.
func (f facts) members(nodes []chain.NodeID, own chain.PublicKey) map[chain.NodeID]chain.Member {
	isOwn := func(pool move.Pool) bool { return ownNode{Pool: pool}.hasKey(own) }
	ownKeys := map[string]bool{}
	for _, node := range nodes {
		if pool := f.pools[node]; isOwn(pool) {
			ownKeys[pool.NetworkKey] = true
		}
	}
	members := map[chain.NodeID]chain.Member{}
	for _, node := range nodes {
		pool := f.pools[node]
		m := chain.Member{ID: node, Name: printable(pool.Name), Key: parseKey(pool.Key), Stake: f.stakes[node], Retired: pool.Retired}
		if id := peerOf(pool); id != "" && (isOwn(pool) || !ownKeys[pool.NetworkKey]) {
			api, hasAPI := parseAPIAddress(pool.Address)
			if hasAPI {
				m.APIAddress, m.NetworkKey = api.String(), []byte(pool.NetworkKey)
			}
			switch hints, speaks := f.hints[node]; {
			case pool.Address == "" || pool.Address[0] == '/':
				m.PeerID, m.Addrs = id, parseAddrs(pool.Address)
			case hasAPI && speaks:
				m.PeerID, m.Addrs = id, api.withQUIC(parseAddrs(hints))
			case isOwn(pool):
				m.PeerID = id
			}
		}
		members[node] = m
	}
	return members
}

// printable replaces control characters, so that a name from the chain cannot send commands to a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return unicode.ReplacementChar
	}, s)
}

// parseKey reads a BLS key. For a bad one it returns the zero key, which verifies nothing.
func parseKey(raw string) chain.PublicKey {
	key, _ := chain.ParsePublicKey([]byte(raw))
	return key
}

func parseKeys(raw move.Keys) map[chain.NodeID]chain.PublicKey {
	keys := make(map[chain.NodeID]chain.PublicKey, len(raw))
	for node, key := range raw {
		keys[node] = parseKey(key)
	}
	return keys
}

// keysSeen returns the keys of a past epoch's committee, if state has them. The chain does not store those,
// so the caller otherwise uses the pools' present keys, which differ only after a key rotation.
func keysSeen(state *chain.State, epoch chain.Epoch) map[chain.NodeID]chain.PublicKey {
	if state == nil {
		return nil
	}
	keys := map[chain.NodeID]chain.PublicKey{}
	for _, c := range []*chain.Committee{state.Previous, state.Current} {
		if c != nil && c.Epoch == epoch {
			for _, m := range c.Members {
				keys[m.ID] = m.Key
			}
		}
	}
	return keys
}

// peerOf returns the peer ID of a pool's network key, or none if that is not a P-256 point. The network key is
// the node's libp2p key, and must be P-256 because other Walrus software cannot read a committee with any other.
func peerOf(pool move.Pool) peer.ID {
	x, y := elliptic.UnmarshalCompressed(elliptic.P256(), []byte(pool.NetworkKey))
	if x == nil {
		return ""
	}
	point := slices.Concat([]byte{4}, x.FillBytes(make([]byte, 32)), y.FillBytes(make([]byte, 32)))
	std, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil {
		return ""
	}
	key, err := crypto.ECDSAPublicKeyFromPubKey(*std)
	if err != nil {
		return ""
	}
	id, _ := peer.IDFromPublicKey(key)
	return id
}

// networkKey is the inverse of peerOf.
func networkKey(key crypto.PubKey) ([]byte, error) {
	if key == nil {
		return nil, errors.New("the node's peer key is not given")
	}
	std, _ := crypto.PubKeyToStdKey(key)
	ec, ok := std.(*ecdsa.PublicKey)
	if !ok || ec.Curve != elliptic.P256() {
		return nil, fmt.Errorf("a node on Sui needs a P-256 peer key, and this one is another kind (%v); "+
			"name a key file that does not exist yet, and walrusd makes one", key.Type())
	}
	point, err := ec.Bytes() // 04, x, y
	if err != nil {
		return nil, err
	}
	return append([]byte{2 | point[64]&1}, point[1:33]...), nil
}
