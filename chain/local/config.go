// Package local is the embedded control plane of a private network: a signed, hash-linked log of transactions
// that every node verifies and executes. Its voters make the entries. In a network of up to three nodes that is
// one node, at first the founder. From four on, up to ten decide each entry by consensus, and a third may fail.
//
// Start reading at Open, which gives a node its Ledger, or at Dial, which gives a client a Remote. role.go
// decides what a node does in each era. A write goes from account.go to a sole voter's sequencer.go, or to
// several voters' pool.go and voter.go. It is executed by internal/rules and stored by internal/ledgerdb, and
// reaches the other nodes through replicate.go and follow.go. access.go decides who may use a closed network's nodes.
// docs/ledger.md has the rules and the wire format.
package local

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"slices"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/p2p"
)

var log = logging.Logger("walrus/ledger")

// Protocol is the ledger's stream protocol.
const Protocol protocol.ID = "/walrus/ledger/1"

// consensusProtocol carries the streams between voters.
const consensusProtocol protocol.ID = "/walrus/consensus/1"

// ErrWrongNetwork means that a directory or a peer belongs to another network.
var ErrWrongNetwork = rules.ErrWrongNetwork

// Host is the libp2p host that the ledger speaks through.
type Host interface {
	host.Host
	// OpenStream dials p if it is not connected, even if earlier dials have failed.
	OpenStream(ctx context.Context, p peer.ID, id protocol.ID) (network.Stream, error)
	// Expedite keeps a protocol's streams from queueing behind bulk data.
	Expedite(id protocol.ID)
}

// Identity is what a node announces. Its peer key is the host's.
type Identity struct {
	Name   string
	BLS    *chain.SecretKey
	Wallet *chain.Wallet
	// Capacity is how many bytes the node will store. Zero is no limit.
	Capacity uint64
	// Addrs returns the node's dialable addresses, best first. It is polled,
	// and may be nil.
	Addrs func() []multiaddr.Multiaddr
}

// Genesis holds the parameters of a new network.
type Genesis struct {
	// Shards is 4 to 10000.
	Shards int
	// EpochDuration is 24 hours if zero.
	EpochDuration time.Duration
	// MaxEpochsAhead is 53 if zero.
	MaxEpochsAhead uint32
	// Members join the founder in the first committee.
	Members []Founding
	// FounderStake is 1000 if zero.
	FounderStake uint64
	// Rules is the version of the rules to start on, and the newest if zero.
	// Only with 1 can nodes of the first release join.
	Rules uint32
}

// Founding is a node's signed consent to be in a first committee.
type Founding struct {
	// Stake is 1000 if zero.
	Stake uint64

	announce *pb.Announce
}

// NewFounding makes the Founding of the node with that peer key.
func NewFounding(key crypto.PrivKey, id Identity) (Founding, error) {
	if err := id.check(key); err != nil {
		return Founding{}, err
	}
	self, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return Founding{}, err
	}
	announce, err := rules.NewAnnounce(key, id.possession(), id.profile(self), nil)
	if err != nil {
		return Founding{}, err
	}
	announce.Rules = rules.Newest
	return Founding{announce: announce}, nil
}

// Config says which network a node belongs to, and as whom.
type Config struct {
	// Dir holds ledger.db, and scratch files whose names begin with "ledger.".
	Dir      string
	Host     Host
	Identity Identity
	// Join lists nodes of the network to get the ledger from. They need not include the founder.
	Join []peer.AddrInfo
	// Token, if set, is redeemed unless the node is admitted already. Its peers count as in Join.
	Token *Token
	// Genesis is used only when there is no ledger and no Join.
	Genesis Genesis
	// BeforeFounding, if set, is called before Genesis is used. An error ends Open.
	BeforeFounding func() error
	// Network, if not zero, is the only network that Open accepts. It then
	// never founds one.
	Network chain.NetworkID
	// AcceptTakeover, if set, is a node that may take the ledger over from its voters; see Account.TakeOver.
	AcceptTakeover peer.ID
}

func (id Identity) check(key crypto.PrivKey) error {
	if key == nil || id.BLS == nil || id.Wallet == nil {
		return errors.New("a node needs a peer key, a BLS key and a wallet")
	}
	id.Addrs = nil
	return rules.CheckProfile(id.profile(""))
}

// deriveVoterKey returns the key with which a node votes. CometBFT needs Ed25519, and a peer key may be of any kind.
func deriveVoterKey(peerKey crypto.PrivKey) (crypto.PrivKey, error) {
	seed, err := p2p.DeriveSecret(peerKey, "voter")
	if err != nil {
		return nil, err
	}
	return crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:]))
}

func (id Identity) possession() chain.Signature {
	return id.BLS.ProvePossession(0, id.Wallet.Address())
}

// profile returns what the node announces, with as many of its addresses as the ledger allows.
func (id Identity) profile(self peer.ID) *pb.Profile {
	account := id.Wallet.Address()
	p := &pb.Profile{Name: id.Name, BlsKey: id.BLS.Public().Bytes(), Account: account[:], Capacity: id.Capacity}
	if id.Addrs == nil {
		return p
	}
	room := rules.MaxAddrBytes
	for _, addr := range id.Addrs() {
		if transport, last := peer.SplitAddr(addr); last == self {
			addr = transport
		}
		raw := addr.Bytes()
		if len(raw) > 0 && len(raw) <= room && len(p.Addrs) < rules.MaxAddrs && !hasAddr(p, raw) {
			p.Addrs, room = append(p.Addrs, raw), room-len(raw)
		}
	}
	return p
}

func hasAddr(p *pb.Profile, addr []byte) bool {
	return slices.ContainsFunc(p.Addrs, func(other []byte) bool { return bytes.Equal(other, addr) })
}
