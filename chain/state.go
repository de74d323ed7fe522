package chain

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/codec"
)

// VotingRules is the first State.Rules under which others than the founder vote and administer.
const VotingRules = 3

// State is the system and staking state at one moment.
type State struct {
	Network NetworkID
	Shards  int
	Epoch   Epoch
	// Changing holds from the start of an epoch until a quorum of Current has
	// taken over its shards.
	Changing bool
	// EpochStart is when the last change was done. The next one can start
	// EpochDuration later.
	EpochStart     time.Time
	EpochDuration  time.Duration
	MaxEpochsAhead uint32
	// Rules is the version of the embedded ledger's rules in force. It is zero on Sui.
	Rules uint32
	// Voters are the nodes that order the embedded ledger's entries: one, or four to ten, of which a write
	// needs over two thirds. Administrators are the accounts that admit nodes and writers. Both are nil on Sui.
	Voters         []peer.ID
	Administrators []Address
	// Closed says that only the network's nodes, and the accounts that may write, may read. Sui is never closed.
	Closed bool

	// Previous is nil in the first epoch, and Next until it has been selected.
	Previous, Current, Next *Committee
	// Others are the known nodes outside Current: candidates and former members.
	Others []Member

	// Capacity and Used count reserved bytes in the current epoch. A Capacity
	// of zero is no limit.
	Capacity, Used uint64
	// StoragePrice (for each epoch) and WritePrice are in FROST for each
	// started MiB of encoded size.
	StoragePrice, WritePrice uint64
}

// Peers returns the addresses of the nodes that hold shards, held them in the
// last epoch, or have stake to hold them in the next.
func (s *State) Peers() []peer.AddrInfo {
	var peers []peer.AddrInfo
	listed := map[peer.ID]bool{"": true}
	add := func(m Member) {
		if !listed[m.PeerID] {
			listed[m.PeerID] = true
			peers = append(peers, peer.AddrInfo{ID: m.PeerID, Addrs: m.Addrs})
		}
	}
	for _, committee := range []*Committee{s.Current, s.Next, s.Previous} {
		if committee != nil {
			for _, m := range committee.Members {
				add(m)
			}
		}
	}
	for _, m := range s.Others {
		if m.Stake > 0 {
			add(m)
		}
	}
	return peers
}

// Member is a storage node as the chain knows it.
type Member struct {
	ID   NodeID
	Name string
	// PeerID is empty for a member that cannot be reached over libp2p.
	PeerID peer.ID
	// Addrs are where the member says it can be dialled, without its own /p2p part.
	Addrs []multiaddr.Multiaddr
	// APIAddress is the host and port at which the member serves production's HTTPS node API, or empty.
	// NetworkKey is then the compressed P-256 key that its certificate must have. Only Sui records them.
	APIAddress string
	NetworkKey []byte
	Key        PublicKey
	// Stake is zero for a node that is not admitted, or retired.
	Stake   uint64
	Retired bool
	// Capacity is the bytes that the node has told a private network it can hold.
	// It is zero for no limit, and on Sui.
	Capacity uint64
	// Shards are the member's shards in its committee. Their number is its weight.
	Shards codec.ShardSet
}

// Committee assigns every shard to one member for an epoch.
type Committee struct {
	Epoch  Epoch
	Shards int
	// Members are in ascending order of ID, which is the order of the signer
	// bitmap. Each has at least one shard.
	Members []Member
}

// Quorum returns the least weight w, in shards, with 3w ≥ 2n+1.
func Quorum(shards int) int { return (2*shards + 3) / 3 }

// OneHonest returns the least weight w, in shards, with 3w ≥ n+1.
func OneHonest(shards int) int { return (shards + 3) / 3 }
