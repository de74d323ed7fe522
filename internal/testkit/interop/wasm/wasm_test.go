//go:build interop

package wasm

import (
	"bytes"
	"crypto/sha256"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

func check(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T) *Official {
	official, err := Start()
	check(t, err)
	t.Cleanup(func() { check(t, official.Close()) })
	return official
}

func TestBlobIDsAndSliversAreThoseOfTheOfficialEncoder(t *testing.T) {
	official, path, ctx := start(t), filepath.Join(t.TempDir(), "blob"), t.Context()
	compare := func(t rapid.TB, shards int, size int64, seed byte) {
		data := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
		check(t, os.WriteFile(path, data, 0o600))
		layout, err := codec.NewLayout(shards, size)
		check(t, err)
		encoded, err := codec.Encode(ctx, bytes.NewReader(data), layout, codec.Options{})
		check(t, err)
		defer encoded.Close()

		id, _, err := official.BlobID(shards, path)
		if check(t, err); id != encoded.Metadata().ID() {
			t.Fatalf("%d bytes on %d shards: our blob ID is %s, the official one %s", size, shards, encoded.Metadata().ID(), id)
		}
		digests, _, err := official.Encode(layout, path)
		check(t, err)
		for axis, want := range digests {
			inPairOrder := make([]codec.SliverIndex, shards)
			for pair := range inPairOrder {
				inPairOrder[pair] = codec.SliverIndex([]int{pair, shards - 1 - pair}[axis])
			}
			hash := sha256.New()
			if check(t, encoded.WriteSlivers(hash, codec.Axis(axis), inPairOrder)); !bytes.Equal(hash.Sum(nil), want) {
				t.Fatalf("%d bytes on %d shards: the %s slivers differ", size, shards, codec.Axis(axis))
			}
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		shards := rapid.IntRange(codec.MinShards, 260).Draw(t, "shards")
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		// Sizes are spread evenly over their number of digits.
		size := random.Int64N(min(codec.MaxBlobSize(shards), 1<<random.IntN(22)) + 1)
		compare(t, shards, size, byte(random.Uint32()))
	})
	compare(t, 1000, 1+rand.Int64N(4<<20), 1)
}

func TestTheOfficialVerifierAcceptsConfirmationsAndAggregates(t *testing.T) {
	official, ctx := start(t), t.Context()
	network, err := devnet.Start(ctx, devnet.Config{Dir: t.TempDir(), Nodes: 4, Shards: 10})
	check(t, err)
	defer network.Close()
	c := network.Node(0).Client()
	state, err := c.Chain().State(ctx)
	check(t, err)
	host, err := p2p.New(p2p.Config{})
	check(t, err)
	defer host.Close()
	host.SetMembers(state.Peers())
	nodes := protocols.NewClient(protocols.Over(host), protocols.ClientConfig{Network: state.Network, Shards: 10})

	for _, permanent := range []bool{true, false} {
		stored, err := c.StoreStream(ctx, io.LimitReader(rand.NewChaCha8([32]byte{}), 5000), client.StoreOptions{Permanent: permanent})
		check(t, err)
		confirmation := chain.Confirmation{Epoch: state.Epoch, BlobID: stored.ID}
		if !permanent {
			confirmation.Object = stored.Object.ID
		}
		verify := func(keys [][]byte, signature chain.Signature, want bool) {
			t.Helper()
			valid, err := official.Verify(keys, confirmation.Bytes(), signature[:])
			if check(t, err); valid != want {
				t.Fatalf("the official verifier says %v to a signature by %d keys", valid, len(keys))
			}
		}
		var keys [][]byte
		signatures := map[int]chain.Signature{}
		for i, member := range state.Current.Members {
			// A member that the store left behind has yet to heal.
			if signature, err := nodes.Confirm(ctx, member.PeerID, confirmation); err == nil {
				keys, signatures[i] = append(keys, member.Key.Bytes()), signature
				verify(keys[len(keys)-1:], signature, true)
			}
		}
		certificate, err := state.Current.Aggregate(confirmation.Bytes(), signatures)
		check(t, err)
		check(t, state.Current.Verify(certificate, chain.Quorum(10)))
		verify(keys, certificate.Signature, true)
		verify(keys[1:], certificate.Signature, false)
	}
}
