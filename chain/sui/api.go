// Package sui is the control plane of the Walrus contracts on Sui.
package sui

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
)

// Chain is a connection to one deployment.
type Chain struct{ chain.Follower }

// Account signs transactions.
type Account struct{ chain.Account }

// Operator makes a node's transactions.
type Operator struct{ chain.Operator }

// Candidate describes a storage node to register.
type Candidate struct {
	Name                               string
	PeerKey                            crypto.PubKey
	BLS                                *chain.SecretKey
	Addrs                              []multiaddr.Multiaddr
	Commission                         uint16
	StoragePrice, WritePrice, Capacity uint64
}

func Dial(context.Context, Config) (*Chain, error) { return nil, errors.ErrUnsupported }
func (*Chain) Close() error                        { return nil }
func (*Chain) Account(*chain.Wallet) *Account      { return nil }
func (*Account) Operator(peer.ID) *Operator        { return nil }
func (*Operator) Run(context.Context)              {}
func Cost(*chain.State, uint64, uint32) uint64     { return 0 }
func (*Account) RegisterNode(context.Context, Candidate) (chain.NodeID, error) {
	return chain.NodeID{}, errors.ErrUnsupported
}
func (*Account) Stake(context.Context, chain.NodeID, uint64) error { return errors.ErrUnsupported }
func (*Account) SetAddrs(context.Context, peer.ID, []multiaddr.Multiaddr) error {
	return errors.ErrUnsupported
}
func (*Account) Balance(context.Context) (sui, wal uint64, err error) {
	return 0, 0, errors.ErrUnsupported
}
