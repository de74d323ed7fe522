// Package rules is the embedded ledger's deterministic core: the Walrus contracts' rules without money, and
// the formats that are signed. It does no I/O and reads no clock. Start reading at Machine.Begin and
// Step.Execute, which run one entry; records.go lists the state's tables.
package rules

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/crypto/blake2b"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/codec"
)

// genesisVersion must not rise with the version of the rules, because released clients refuse any other value.
const genesisVersion = 1

const (
	maxShards      = 10_000
	maxEpochsAhead = 1000
	minEpoch       = 10 * time.Millisecond
	maxEpoch       = 100 * 365 * 24 * time.Hour
)

// Hash is BLAKE2b-256 over a label and parts, each preceded by its length.
func Hash(label string, parts ...[]byte) [32]byte {
	h, _ := blake2b.New256(nil) // fails only for a bad key
	for _, part := range append([][]byte{[]byte("walrus/ledger/1 " + label)}, parts...) {
		h.Write(be64(uint64(len(part))))
		h.Write(part)
	}
	return [32]byte(h.Sum(nil))
}

func be64(v uint64) []byte { return binary.BigEndian.AppendUint64(nil, v) }

// Encode marshals a message whose strings are known to be valid UTF-8.
func Encode(m proto.Message) []byte {
	b, err := proto.MarshalOptions{Deterministic: true}.Marshal(m)
	if err != nil {
		panic(err)
	}
	return b
}

// Network is a parsed genesis.
type Network struct {
	ID             chain.NetworkID
	Genesis        []byte
	Founder        peer.ID
	Shards         int
	EpochDuration  time.Duration
	MaxEpochsAhead uint32

	founderKey crypto.PubKey
	eras       eras
	// signers has the sender of each transaction whose signature has been checked lately, by the hash of its digest and signature.
	// A voter parses each when it arrives, when it is proposed and when it is decided.
	signers *lru.Cache[[32]byte, chain.Address]
}

// NewNetwork makes a genesis. The nonce gives each network of the same founder its own ID.
func NewNetwork(founder crypto.PubKey, nonce [32]byte, shards int, epoch time.Duration, epochsAhead uint32) (*Network, error) {
	key, err := crypto.MarshalPublicKey(founder)
	if err != nil {
		return nil, err
	}
	if err := checkParameters(shards, epoch, epochsAhead); err != nil {
		return nil, err
	}
	return ParseNetwork(Encode(&pb.Genesis{
		Version: genesisVersion, FounderKey: key, Nonce: nonce[:],
		Shards: uint32(shards), EpochMillis: uint64(epoch.Milliseconds()), MaxEpochsAhead: epochsAhead,
	}))
}

func checkParameters(shards int, epoch time.Duration, epochsAhead uint32) error {
	switch {
	case shards < codec.MinShards || shards > maxShards:
		return fmt.Errorf("a network cannot have %d shards: use %d to %d", shards, codec.MinShards, maxShards)
	case epoch < minEpoch || epoch > maxEpoch:
		return fmt.Errorf("an epoch cannot last %v: use %v to 100 years", epoch, minEpoch)
	case epochsAhead < 1 || epochsAhead > maxEpochsAhead:
		return fmt.Errorf("storage cannot be reserved for up to %d epochs: use 1 to %d", epochsAhead, maxEpochsAhead)
	}
	return nil
}

// ParseNetwork reads a genesis.
func ParseNetwork(genesis []byte) (*Network, error) {
	var g pb.Genesis
	if err := proto.Unmarshal(genesis, &g); err != nil {
		return nil, fmt.Errorf("unreadable genesis: %w", err)
	}
	if g.Version != genesisVersion {
		return nil, fmt.Errorf("the network's genesis has version %d, and this program knows version %d: use the founder's release", g.Version, genesisVersion)
	}
	n := &Network{
		ID: Hash("genesis", genesis), Genesis: genesis, Shards: int(g.Shards), MaxEpochsAhead: g.MaxEpochsAhead,
		EpochDuration: time.Duration(min(g.EpochMillis, uint64(maxEpoch.Milliseconds())+1)) * time.Millisecond,
	}
	err := checkParameters(n.Shards, n.EpochDuration, n.MaxEpochsAhead)
	if err == nil {
		n.founderKey, n.Founder, err = parsePeerKey(g.FounderKey)
	}
	if err != nil {
		return nil, fmt.Errorf("bad genesis: %w", err)
	}
	n.signers, _ = lru.New[[32]byte, chain.Address](1024) // fails only for a size below 1
	n.eras.first = &Era{voters: &voters{Voters: []peer.ID{n.Founder}}, soleKey: n.founderKey}
	return n, nil
}

func parsePeerKey(raw []byte) (crypto.PubKey, peer.ID, error) {
	key, err := crypto.UnmarshalPublicKey(raw)
	if err != nil {
		return nil, "", err
	}
	id, err := peer.IDFromPublicKey(key)
	return key, id, err
}

func verify(key crypto.PubKey, digest [32]byte, signature []byte) bool {
	ok, err := key.Verify(digest[:], signature)
	return ok && err == nil
}

// SignAnswer signs the founder's answer to a request that came through a member.
func SignAnswer(key crypto.PrivKey, request []byte, answer *pb.Response) (*pb.Signed, error) {
	body := Encode(answer)
	hash := Hash("answer", request, body)
	signature, err := key.Sign(hash[:])
	return &pb.Signed{Body: body, Signature: signature}, err
}

// ParseAnswer is the inverse of SignAnswer.
func (n *Network) ParseAnswer(request []byte, s *pb.Signed) (*pb.Response, error) {
	var answer pb.Response
	if !verify(n.founderKey, Hash("answer", request, s.GetBody()), s.GetSignature()) || proto.Unmarshal(s.GetBody(), &answer) != nil {
		return nil, errors.New("a forwarded answer does not bear the founder's signature")
	}
	return &answer, nil
}
