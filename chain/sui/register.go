package sui

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// errNothingToDo ends a transaction before it is sent, with success.
var errNothingToDo = errors.New("nothing to do")

// Candidate describes a storage node to register.
type Candidate struct {
	// Name takes at most 100 bytes.
	Name string
	// PeerKey is the node's libp2p key, and must be P-256.
	PeerKey crypto.PubKey
	BLS     *chain.SecretKey
	// Addrs take at most 259 bytes as text, with commas between.
	Addrs []multiaddr.Multiaddr
	// APIAddress, if set, is the HOST:PORT at which the node serves production's HTTPS node API. Without
	// Addrs, others then reach it only that way.
	APIAddress string
	// Commission is the node's part of its stakers' rewards, in basis points.
	Commission uint16
	// StoragePrice and WritePrice are the node's votes for those of chain.State.
	StoragePrice, WritePrice uint64
	// Capacity is the bytes that the node can hold.
	Capacity uint64
}

// ownNode is a node whose StorageNodeCap the account owns.
type ownNode struct {
	move.Pool
	cap chain.ObjectID
}

// ownNodes returns the account's nodes that have that peer ID.
func (a *Account) ownNodes(ctx context.Context, id peer.ID) ([]ownNode, error) {
	nodes, caps, err := capKind.list(ctx, a, nil)
	if err != nil {
		return nil, err
	}
	ids := make([]chain.ObjectID, len(nodes))
	for i, node := range nodes {
		ids[i] = chain.ObjectID(node)
	}
	pools, err := a.chain.objects(ctx, rpc.Transactions, ids...)
	var own []ownNode
	for i, o := range pools {
		if pool := poolOf(o); id != "" && peerOf(pool) == id {
			own = append(own, ownNode{pool, caps[i]})
		}
	}
	return own, err
}

func (n ownNode) hasKey(key chain.PublicKey) bool {
	return key != chain.PublicKey{} && (parseKey(n.Key) == key || parseKey(n.NextKey) == key)
}

// ownNode finds the account's node with that peer ID. Anyone can send a wallet the StorageNodeCap of a pool
// that imitates its node, so among several it prefers the one with Config.NodeKey.
func (a *Account) ownNode(ctx context.Context, id peer.ID) (ownNode, error) {
	nodes, err := a.ownNodes(ctx, id)
	if err != nil {
		return ownNode{}, err
	}
	if i := slices.IndexFunc(nodes, func(n ownNode) bool { return n.hasKey(a.chain.config.NodeKey) }); i >= 0 {
		return nodes[i], nil
	}
	switch len(nodes) {
	case 0:
		return ownNode{}, fmt.Errorf("%w: wallet %s holds no StorageNodeCap for peer %s; register the node, or use the wallet that did",
			chain.ErrNotMember, a.address, id)
	case 1:
		return nodes[0], nil
	}
	return ownNode{}, fmt.Errorf("wallet %s holds StorageNodeCaps of %d nodes that are all peer %s; send away those not in use", a.address, len(nodes), id)
}

// Node returns the ID of the account's node with that peer ID, or chain.ErrNotMember.
// If Config.NodeKey is set, the node must have that BLS key too.
func (a *Account) Node(ctx context.Context, id peer.ID) (chain.NodeID, error) {
	node, err := a.ownNode(ctx, id)
	if key := a.chain.config.NodeKey; err == nil && key != (chain.PublicKey{}) && !node.hasKey(key) {
		return chain.NodeID{}, fmt.Errorf("%w: wallet %s has peer %s only with another BLS key, as node %s", chain.ErrNotMember, a.address, id, node.ID)
	}
	return node.ID, err
}

// RegisterNode makes a node a candidate, with this account as its operator. It
// joins the committee once it has stake. If the account has already registered
// the same two keys, RegisterNode changes nothing and returns that node.
func (a *Account) RegisterNode(ctx context.Context, c Candidate) (chain.NodeID, error) {
	key, err := networkKey(c.PeerKey)
	if err != nil {
		return chain.NodeID{}, err
	}
	if c.BLS == nil {
		return chain.NodeID{}, errors.New("the node's BLS key is not given")
	}
	id := peerOf(move.Pool{NetworkKey: string(key)})
	entry, err := newEntry(id, c.APIAddress, c.Addrs)
	if err != nil {
		return chain.NodeID{}, err
	}
	var existing chain.NodeID
	out, err := a.transact(ctx, func(ctx context.Context, d *draft) error {
		nodes, err := a.ownNodes(ctx, id)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(nodes, func(n ownNode) bool { return n.hasKey(c.BLS.Public()) }); i >= 0 {
			existing = nodes[i].ID
			return errNothingToDo
		}
		proof := c.BLS.ProvePossession(d.state.Epoch, a.address)
		metadata := d.metadata(move.NodeMetadata{Extra: entry.extra(nil)})
		d.Transfer(d.call("staking", "register_candidate", d.Write(a.chain.staking), d.Text(c.Name), d.Text(entry.address), metadata,
			d.Bytes(c.BLS.Public().Bytes()), d.Bytes(key), d.Bytes(proof[:]),
			d.U16(c.Commission), d.U64(c.StoragePrice), d.U64(c.WritePrice), d.U64(c.Capacity)), a.address)
		return nil
	})
	if errors.Is(err, errNothingToDo) {
		return existing, nil
	} else if err != nil {
		return chain.NodeID{}, err
	}
	return capKind.created(ctx, a, out)
}

// Stake stakes FROST with a node: at least 1 WAL. The account gets a StakedWal
// object for it. It counts from the next committee that is selected.
func (a *Account) Stake(ctx context.Context, node chain.NodeID, frost uint64) error {
	_, err := a.spend(ctx, fmt.Sprintf("stake %d FROST with node %s", frost, node), func(ctx context.Context, d *draft) error {
		pools, err := a.chain.objects(ctx, rpc.Transactions, chain.ObjectID(node))
		if err != nil {
			return err
		}
		poolType := move.Type{Package: a.chain.origin, Module: "staking_pool", Name: "StakingPool"}
		if pools[0] == nil || !poolType.Is(pools[0].Type) {
			return fmt.Errorf("%w: %s is no storage node of this network; check the node ID", chain.ErrNotMember, node)
		}
		return d.giveWAL(ctx, frost, func(coin ptb.Arg) {
			d.Transfer(d.call("staking", "stake_with_pool", d.Write(a.chain.staking), coin, d.ID(node)), a.address)
		})
	})
	return err
}
