package client

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
)

// Checking the sum first must give what checking each signature gives, whoever answers what and when.
func TestAQuorumCountsOnlyTrueSignatures(t *testing.T) {
	type answer = gather.Answer[chain.Signature]
	committee, confirmation := &chain.Committee{Epoch: 1}, chain.Confirmation{Epoch: 1, BlobID: codec.BlobID{1}}
	var honest []chain.Signature
	for i, weight := range []int{1, 1, 2, 3, 3} {
		key, shards := chain.NewSecretKey([32]byte{byte(i)}), codec.ShardRange(committee.Shards, committee.Shards+weight)
		committee.Members = append(committee.Members, chain.Member{ID: chain.NodeID{byte(i)}, Key: key.Public(), Shards: shards})
		committee.Shards, honest = committee.Shards+weight, append(honest, key.Sign(confirmation.Bytes()))
	}
	members, quorum := len(honest), chain.Quorum(committee.Shards)
	stranger := chain.NewSecretKey([32]byte{99}).Sign(confirmation.Bytes())

	for seed := range uint64(30) {
		random, answers := rand.New(rand.NewPCG(seed, 0)), make(chan answer, members)
		weight, forgers := 0, 0
		for _, i := range random.Perm(members) {
			switch random.IntN(9) {
			case 0:
				answers <- answer{Member: i, Err: io.EOF}
			case 1:
				answers <- answer{Member: i, Value: stranger}
				forgers++
			case 2:
				answers <- answer{Member: i, Value: chain.Signature{0xff}} // not a point of the curve
				forgers++
			default:
				answers <- answer{Member: i, Value: honest[i]}
				weight += committee.Members[i].Shards.Len()
			}
		}
		close(answers)
		u := &upload{committee: committee, confirmation: confirmation, receiving: make([]atomic.Bool, members)}
		certificate, signatures, err := u.awaitQuorum(t.Context(), answers)
		if weight < quorum {
			short, _ := errors.AsType[*ShortageError](err)
			if short == nil || short.Answered != weight {
				t.Fatalf("seed %d: %d shards have signed, and the error is %v", seed, weight, err)
			}
			if blamed := slices.DeleteFunc(short.Causes(), func(err error) bool { return !errors.Is(err, errWrongSignature) }); len(blamed) != forgers {
				t.Errorf("seed %d: %d of %d forgers are named", seed, len(blamed), forgers)
			}
			continue
		}
		if err = errors.Join(err, committee.Verify(certificate, quorum)); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		for i, signature := range signatures {
			if signature != honest[i] {
				t.Errorf("seed %d: the false signature of member %d counts", seed, i)
			}
		}
	}
}
