package commit

import (
	"bytes"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

const height = 7

var body = []byte("a header")

// decide returns a group of four, and a proof of body that so many of them have signed.
func decide(t testing.TB, era byte, signers int) (*Group, []byte) {
	t.Helper()
	private := map[string]ed25519.PrivKey{}
	var keys [][]byte
	for i := range byte(4) {
		key := ed25519.GenPrivKeyFromSecret([]byte{i})
		private[string(key.PubKey().Address())], keys = key, append(keys, key.PubKey().Bytes())
	}
	g, err := NewGroup([32]byte{era}, 1, keys)
	if err != nil {
		t.Fatal(err)
	}
	block := types.MakeBlock(height, types.Txs{body, []byte("its transactions")}, &types.Commit{}, nil)
	block.ChainID, block.ValidatorsHash, block.ProposerAddress = g.ChainID, g.validators.Hash(), g.Keys[0].Address()
	commit := &types.Commit{Height: height, BlockID: types.BlockID{Hash: block.Hash(), PartSetHeader: types.PartSetHeader{Total: 1, Hash: block.Hash()}}}
	for i, validator := range g.validators.Validators {
		signature := types.NewCommitSigAbsent()
		if i < signers {
			vote := &cmtproto.Vote{Type: cmtproto.PrecommitType, Height: height, BlockID: commit.BlockID.ToProto(), Timestamp: time.Unix(1, 0)}
			signature = types.CommitSig{BlockIDFlag: types.BlockIDFlagCommit, ValidatorAddress: validator.Address, Timestamp: vote.Timestamp}
			if signature.Signature, err = private[string(validator.Address)].Sign(types.VoteSignBytes(g.ChainID, vote)); err != nil {
				t.Fatal(err)
			}
		}
		commit.Signatures = append(commit.Signatures, signature)
	}
	proof, err := Prove(block, commit)
	if err != nil {
		t.Fatal(err)
	}
	return g, proof
}

func TestAProofNeedsThreeOfFourAndFitsOneEntry(t *testing.T) {
	for signers := 1; signers <= 4; signers++ {
		if g, proof := decide(t, 0, signers); (g.Verify(height, body, proof) == nil) != (signers >= 3) {
			t.Errorf("with %d signers: %v", signers, g.Verify(height, body, proof))
		}
	}
	g, proof := decide(t, 0, 4)
	otherEra, _ := decide(t, 1, 4)
	if g.Verify(height+1, body, proof) == nil || g.Verify(height, []byte("another"), proof) == nil || otherEra.Verify(height, body, proof) == nil {
		t.Error("it passes for another height, header or era")
	}
}

func FuzzVerify(f *testing.F) {
	g, proof := decide(f, 0, 3)
	f.Add(body, proof)
	f.Add(body[1:], proof)
	f.Add(body, proof[:40])
	f.Fuzz(func(t *testing.T, claimed, proof []byte) {
		if g.Verify(height, claimed, proof) == nil && !bytes.Equal(claimed, body) {
			t.Fatalf("%q passes", claimed)
		}
	})
}
