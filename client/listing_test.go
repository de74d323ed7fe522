package client_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

// largeAccount recalls only what it is told to, and counts the calls that on Sui read all its objects.
type largeAccount struct {
	chain.Account
	recalled []chain.Blob
	listings int
}

func (a *largeAccount) RecallBlobs(context.Context, codec.BlobID) ([]chain.Blob, bool, error) {
	return a.recalled, false, nil
}

func (a *largeAccount) BlobsWithID(ctx context.Context, id codec.BlobID) ([]chain.Blob, error) {
	a.listings++
	return a.Account.BlobsWithID(ctx, id)
}

func TestAStoreListsALargeAccountOnlyWhereThatCanSaveAPayment(t *testing.T) {
	ctx := t.Context()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	network, err := devnet.Start(ctx, devnet.Config{Dir: t.TempDir(), Nodes: 1, Shards: 4})
	check(err)
	defer func() { _ = network.Close() }()
	host, err := p2p.New(p2p.Config{})
	check(err)
	defer func() { _ = host.Close() }()
	peers, err := p2p.ParsePeers(network.Node(0).Health().Addrs)
	check(err)
	ledger, err := local.Dial(ctx, host, peers)
	check(err)

	for _, permanent := range []bool{false, true} {
		account, text := &largeAccount{Account: ledger.Account(network.Node(0).Wallet())}, fmt.Sprint(permanent)
		c := client.New(protocols.Over(host), ledger, account, client.Options{})
		store := func(epochs uint32, outcome client.Outcome, listings int) chain.Blob {
			t.Helper()
			result, err := c.Store(ctx, strings.NewReader(text), int64(len(text)), client.StoreOptions{Epochs: epochs, Permanent: permanent})
			if check(err); result.Outcome != outcome || account.listings != listings {
				t.Fatalf("permanent is %t: the outcome is %v after %d listings, want %v after %d", permanent, result.Outcome, account.listings, outcome, listings)
			}
			return result.Object
		}
		store(1, client.Registered, 0)
		// The object is not recalled, as if another machine had stored it with the same wallet.
		account.recalled = []chain.Blob{store(2, client.Extended, 1)}
		store(2, client.AlreadyCertified, 1)
		store(3, client.Extended, 1)
	}
}
