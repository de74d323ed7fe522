// Package commit checks the proof that a group of voters has decided a log entry. It does no I/O. Start with
// [Group.Verify].
//
// Each era with several voters is a CometBFT chain of its own, whose validators never change. Its block of each
// height has two transactions: the body of the ledger's header of that height, and the entry's transactions. A
// proof is the SHA-256 of the second, and then CometBFT's SignedHeader of the block.
package commit

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/crypto/merkle"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

// power is each voter's. CometBFT takes the median of vote times by integer division, which a power of 1 would skew.
const power = 1000

// Group is the voters of one era.
type Group struct {
	// ChainID is CometBFT's name for the era, and First the height of its first entry.
	ChainID string
	First   uint64
	// Keys are the voters' public keys, in the order given.
	Keys       []ed25519.PubKey
	validators *types.ValidatorSet
}

// NewGroup returns the group of the era that the header with that hash has begun.
func NewGroup(era [32]byte, first uint64, keys [][]byte) (*Group, error) {
	if first > math.MaxInt64 {
		return nil, errors.New("the height is out of range")
	}
	g := &Group{ChainID: fmt.Sprintf("walrus-%x", era[:20]), First: first}
	var validators []*types.Validator
	for i, key := range keys {
		if len(key) != ed25519.PubKeySize || slices.ContainsFunc(keys[:i], func(other []byte) bool { return bytes.Equal(other, key) }) {
			return nil, errors.New("a voter's key has the wrong length, or is another's")
		}
		g.Keys, validators = append(g.Keys, key), append(validators, types.NewValidator(ed25519.PubKey(key), power))
	}
	g.validators = types.NewValidatorSet(validators)
	return g, nil
}

// Validators returns the voters with the turns that they have to propose at a height. Their powers are equal,
// so the turns repeat after one for each.
func (g *Group) Validators(height uint64) *types.ValidatorSet {
	set := g.validators.Copy()
	for range (height - g.First) % uint64(len(g.Keys)) {
		set.IncrementProposerPriority(1)
	}
	return set
}

// Prove returns the proof of a block that has two transactions.
func Prove(block *types.Block, commit *types.Commit) ([]byte, error) {
	signed, err := (&types.SignedHeader{Header: &block.Header, Commit: commit}).ToProto().Marshal()
	return append(block.Txs[1].Hash(), signed...), err
}

// Parse reads a proof, and does not check its signatures.
func Parse(proof []byte) (*types.SignedHeader, error) {
	var wire cmtproto.SignedHeader
	if len(proof) < sha256.Size || wire.Unmarshal(proof[sha256.Size:]) != nil {
		return nil, errors.New("the voters' proof cannot be read")
	}
	return types.SignedHeaderFromProto(&wire)
}

// Verify checks that over two thirds of the group have precommitted the ledger header with that body.
func (g *Group) Verify(height uint64, body, proof []byte) error {
	signed, err := Parse(proof)
	if err == nil {
		err = signed.ValidateBasic(g.ChainID) // among others, that the commit is for this header
	}
	if err != nil {
		return err
	}
	if !bytes.Equal(signed.DataHash, merkle.HashFromByteSlices([][]byte{types.Tx(body).Hash(), proof[:sha256.Size]})) {
		return errors.New("the voters' proof is for another entry")
	}
	if err := g.validators.VerifyCommit(g.ChainID, signed.Commit.BlockID, int64(height), signed.Commit); err != nil {
		return err
	}
	// Addresses are not signed, and a voter that resumes from this proof panics on a wrong one.
	for i, signature := range signed.Commit.Signatures {
		if signature.BlockIDFlag != types.BlockIDFlagAbsent && !bytes.Equal(signature.ValidatorAddress, g.validators.Validators[i].Address) {
			return errors.New("the voters' proof names a voter wrongly")
		}
	}
	return nil
}
