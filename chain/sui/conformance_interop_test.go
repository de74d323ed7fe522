//go:build interop

package sui_test

import (
	"bytes"
	"context"
	"os"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/internal/testkit/interop"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

func TestConformance(t *testing.T) {
	chaintest.Run(t, func(t *testing.T) chaintest.Network {
		w := running(t, suitest.Options{Shards: 13, MaxEpochsAhead: 8}, 4)
		w.SetFaults(suitest.Faults{PageSize: 5})
		client := w.dial(nil)
		network := chaintest.Network{
			Reader: client, Follower: w.dial(nil), Owner: client.Account(w.wallet()), Other: w.chain.Account(w.wallet()),
			StartChange: func(context.Context) error {
				w.StartChange()
				return nil
			},
		}
		for _, n := range w.nodes {
			network.Nodes = append(network.Nodes, chaintest.Node{Key: n.BLS, Operator: n.operator})
		}
		return network
	})
}

func TestTheOfficialClientReadsTheSameCommittee(t *testing.T) {
	w := running(t, suitest.Options{Shards: 1000}, 3)
	w.addNode(2 * suitest.Coin)
	w.Upgrade()
	w.nextEpoch() // shard lists are now out of order

	ours, theirs := w.state(w.dial(nil)).Current, w.OfficialCommittee()
	w.equal("epoch, shards and members", []int{int(ours.Epoch), ours.Shards, len(ours.Members)}, []int{2, 1000, 4})
	w.equal("the official client's", []int{int(theirs.Epoch), theirs.Shards, len(theirs.Members)}, []int{2, 1000, 4})
	for i, m := range ours.Members {
		official := theirs.Members[i]
		w.equal("ID", m.ID, official.ID)
		w.equal("shards", m.Shards, codec.NewShardSet(official.Shards...))
		w.equal("key", m.Key, must(chain.ParsePublicKey(official.Key)))
		w.equal("addresses", m.Addrs, addrs(strings.Split(official.Address, ",")...))
	}
}

func TestCommandsAreThoseOfTheOfficialClient(t *testing.T) {
	w := running(t, suitest.Options{Shards: 100}, 9) // nine members take a bitmap of two bytes
	account, state := w.chain.Account(w.wallet()), w.state(w.chain)
	for i, deletable := range []bool{false, true} {
		data := bytes.Repeat([]byte("walrus"), 1+i*100_000)
		layout := must(codec.NewLayout(state.Shards, int64(len(data))))
		metadata := must(codec.ComputeMetadata(w.ctx, bytes.NewReader(data), layout, codec.Options{}))
		_, before, err := account.Balance(w.ctx)
		w.ok(err)
		blob, receipt, err := account.Register(w.ctx, chain.Registration{
			BlobID: metadata.ID(), Root: metadata.Root(), Size: layout.Size(), Epochs: 3, Deletable: deletable,
		})
		w.ok(err)
		w.equal("register", strings.Join(w.Commands(receipt.Digest), "\n"), strings.Join(w.OfficialRegister(account.Address(), data, 3, deletable), "\n"))
		_, after, err := account.Balance(w.ctx)
		w.ok(err)
		w.equal("the receipt and the quote", []uint64{receipt.Cost, sui.Cost(state, uint64(layout.EncodedSize()), 3)}, []uint64{before - after, before - after})

		msg, signatures, raw := chaintest.Confirmation(state.Epoch, blob), map[int]chain.Signature{}, make([][]byte, len(w.nodes))
		for _, n := range w.nodes[2:] {
			at, _ := state.Current.Find(n.peer)
			signature := n.BLS.Sign(msg)
			signatures[at], raw[at] = signature, signature[:]
		}
		_, receipt, err = account.Certify(w.ctx, blob.ID, must(state.Current.Aggregate(msg, signatures)))
		w.ok(err)
		w.equal("certify", w.Commands(receipt.Digest), w.OfficialCertify(blob, msg, raw))
	}
}

func TestTheRecordingIsWhatTheOfficialPackagesMake(t *testing.T) {
	t.Parallel()
	record := must(interop.Command("sui", "record.mjs"))
	if got := must(record.Output()); !bytes.Equal(got, must(os.ReadFile(recordingFile))) {
		t.Errorf("%s is not the output of record.mjs", recordingFile)
	}
}
