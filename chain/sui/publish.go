package sui

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// entry is how a node can be reached, as the chain holds it.
type entry struct {
	// address is the network address. hints is the value of libp2pField, which exists only with hasHints.
	address, hints string
	hasHints       bool
}

func newEntry(node peer.ID, api string, addrs []multiaddr.Multiaddr) (entry, error) {
	joined, err := networkAddress(node, addrs)
	if err != nil || api == "" {
		return entry{address: joined}, err
	}
	address, err := publishedAPIAddress(api)
	return entry{address, joined, len(addrs) > 0}, err
}

// extra returns a node's extra fields with libp2pField as the entry has it.
func (e entry) extra(old move.Pairs) move.Pairs {
	fields, i := slices.Clone(old), old.Index(libp2pField)
	switch {
	case e.hasHints && i < 0:
		return append(fields, move.Pair{Key: libp2pField, Value: e.hints})
	case e.hasHints:
		fields[i].Value = e.hints
	case i >= 0:
		return slices.Delete(fields, i, i+1)
	}
	return fields
}

// metadata makes a NodeMetadata.
func (d *draft) metadata(m move.NodeMetadata) ptb.Arg {
	made := d.call("node_metadata", "new", d.Text(m.ImageURL), d.Text(m.ProjectURL), d.Text(m.Description))
	if len(m.Extra) > 0 {
		d.call("node_metadata", "set_extra_fields", made, d.Map(m.Extra))
	}
	return made
}

// SetAddrs publishes the multiaddrs of the account's node with that peer ID, unless they are already the same.
// A node that has published both multiaddrs and an API address keeps the latter. Others see the change within
// their Config.AddrRefresh.
func (a *Account) SetAddrs(ctx context.Context, id peer.ID, addrs []multiaddr.Multiaddr) error {
	joined, err := networkAddress(id, addrs)
	if err != nil {
		return err
	}
	return a.publish(ctx, id, func(node ownNode, metadata move.NodeMetadata) entry {
		if _, hasAPI := parseAPIAddress(node.Address); hasAPI && metadata.Extra.Index(libp2pField) >= 0 {
			return entry{node.Address, joined, true}
		}
		return entry{address: joined}
	})
}

// SetAPIAddress is SetAddrs that also sets the node's Candidate.APIAddress, or withdraws it if api is empty.
// The rest of the node's metadata stays as it is.
func (a *Account) SetAPIAddress(ctx context.Context, id peer.ID, api string, addrs []multiaddr.Multiaddr) error {
	e, err := newEntry(id, api, addrs)
	if err != nil {
		return err
	}
	return a.publish(ctx, id, func(ownNode, move.NodeMetadata) entry { return e })
}

// publish changes a node's entry to the one that choose makes of the present one.
func (a *Account) publish(ctx context.Context, id peer.ID, choose func(ownNode, move.NodeMetadata) entry) error {
	_, err := a.transact(ctx, func(ctx context.Context, d *draft) error {
		node, err := a.ownNode(ctx, id)
		if err != nil {
			return err
		}
		metadata, err := a.chain.nodeMetadata(ctx, node.Pool)
		if err != nil {
			return err
		}
		e := choose(node, metadata)
		extra := e.extra(metadata.Extra)
		if node.Address == e.address && slices.Equal(extra, metadata.Extra) {
			return errNothingToDo
		}
		_, capability, err := capKind.input(ctx, d, node.cap)
		if err != nil {
			return err
		}
		if node.Address != e.address {
			d.call("staking", "set_network_address", d.Write(a.chain.staking), capability, d.Text(e.address))
		}
		if !slices.Equal(extra, metadata.Extra) {
			metadata.Extra = extra
			d.call("staking", "set_node_metadata", d.Write(a.chain.staking), capability, d.metadata(metadata))
		}
		return nil
	})
	a.chain.advance(progress{staleState: 1, stalePools: 1})
	if errors.Is(err, errNothingToDo) {
		return nil
	}
	return err
}

func (c *Chain) nodeMetadata(ctx context.Context, pool move.Pool) (move.NodeMetadata, error) {
	objects, err := c.objects(ctx, rpc.Transactions, move.ExtendedID(c.origin, pool.Metadata))
	if err != nil {
		return move.NodeMetadata{}, err
	}
	if objects[0] == nil {
		return move.NodeMetadata{}, fmt.Errorf("%w: the endpoint does not have the metadata of node %s; try again", chain.ErrUnavailable, pool.ID)
	}
	return move.ParseNodeMetadata(objects[0].Contents)
}
