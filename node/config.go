package node

import (
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/p2p"
)

// DefaultScrubRate is the bytes a second at which stored data is checked.
const DefaultScrubRate = 8 << 20

// Config describes a node. Key, Dir and P2P.Listen are required.
type Config struct {
	// Key is the node's identity, and the one secret to back up.
	Key crypto.PrivKey
	// BLSKey and Wallet derive from Key unless they are given.
	BLSKey *chain.SecretKey
	Wallet *chain.Wallet
	// Dir is the data directory.
	Dir string
	// Name is shown to other operators.
	Name string
	// P2P configures the host. Its Key, Dir, Metrics and Gated are set from this Config.
	P2P p2p.Config
	// API configures the HTTPS node API, which is off by default.
	API APIConfig

	// Join has members of the private network to follow. With none, and no
	// ledger in Dir, the node founds a network from Genesis.
	Join    []peer.AddrInfo
	Genesis local.Genesis
	// Token, if set, is an invitation to redeem, unless the node is admitted already. Its peers count as in Join.
	Token *local.Token
	// BeforeFounding, if set, is called when the node is about to found a network.
	// An error stops the node instead, and is what Ready returns.
	BeforeFounding func() error
	// AcceptTakeover, if set, is a node that may take the ledger over from its voters; see local.Account.TakeOver.
	AcceptTakeover peer.ID
	// Sui, if set, is the control plane in place of the embedded ledger. Its Dir
	// defaults to the directory "sui" in the data directory.
	Sui *sui.Config

	// Capacity bounds the bytes stored. Zero is no bound.
	Capacity int64
	// Reserve is the free disk space to leave. Zero is a twentieth of the file
	// system and at most 1 GiB; negative is none.
	Reserve int64
	// ScrubRate is in bytes a second. Zero is DefaultScrubRate; negative is off.
	ScrubRate int64
	// Blocklist names blobs that the node neither takes nor serves.
	Blocklist []codec.BlobID
	// Metrics, if set, gets the node's and libp2p's metrics.
	Metrics prometheus.Registerer

	// What only this package's tests change.
	noGossip bool
	fileSize int64
	// scrubRest replaces the pause between scrubbing passes.
	scrubRest time.Duration
	healDelay time.Duration
	// apiListener replaces the one that API.Listen names.
	apiListener net.Listener
	// wrapFollower stands between the node and its chain.
	wrapFollower func(chain.Follower) chain.Follower
}

// identity derives what the configuration leaves out.
func (c Config) identity() (local.Identity, error) {
	id := local.Identity{Name: c.Name, BLS: c.BLSKey, Wallet: c.Wallet, Capacity: uint64(max(c.Capacity, 0))}
	if id.BLS == nil {
		seed, err := p2p.DeriveSecret(c.Key, "bls")
		if err != nil {
			return id, err
		}
		id.BLS = chain.NewSecretKey(seed)
	}
	if id.Wallet == nil {
		wallet, err := WalletOf(c.Key)
		if err != nil {
			return id, err
		}
		id.Wallet = wallet
	}
	return id, nil
}

// Keys returns the BLS key and the wallet that the node has, given or derived.
func (c Config) Keys() (*chain.SecretKey, *chain.Wallet, error) {
	id, err := c.identity()
	return id.BLS, id.Wallet, err
}

// WalletOf returns the account that a node with this peer key has by default.
func WalletOf(key crypto.PrivKey) (*chain.Wallet, error) {
	seed, err := p2p.DeriveSecret(key, "wallet")
	if err != nil {
		return nil, err
	}
	return chain.NewWallet(seed), nil
}

// Founding returns the entry with which another node's Genesis makes this one a
// member from the first epoch.
func (c Config) Founding() (local.Founding, error) {
	id, err := c.identity()
	if err != nil {
		return local.Founding{}, err
	}
	return local.NewFounding(c.Key, id)
}
