package node_test

import (
	"errors"
	"os"
	"testing"

	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/store"
)

func TestAFounderThatLostItsDiskRestoresTheLedgerAndHeals(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40)
	blobs := n.storeMany(3, 20_000)
	network := n.state().Network
	n.wipe(0)
	n.restart(0)
	n.awaitHeldBy(0, blobs...)
	if n.Node(0).Founded() || n.state().Network != network {
		t.Fatal("the founder made a new network")
	}
	n.mustRead(n.store(content(9, 1000)))
}

func TestADirectoryIsRefusedToASecondNodeAndToAnotherKey(t *testing.T) {
	t.Parallel()
	var configs [2]node.Config
	n := start(t, 2, 10, func(i int, c *node.Config) { configs[i] = *c })
	if _, err := node.Start(configs[1]); !errors.Is(err, store.ErrLocked) {
		t.Fatalf("a second node gave %v", err)
	}
	n.stop(1)
	configs[1].Key = configs[0].Key
	if _, err := node.Start(configs[1]); !errors.Is(err, store.ErrWrongOwner) {
		t.Fatalf("another key gave %v", err)
	}

	// Without its ledger, a founder must not start a new network over the old slivers.
	n.stop(0)
	check(t, os.Remove(n.NodeDir(0)+"/ledger.db"))
	if err := n.StartNode(n.ctx, 0); err == nil {
		t.Fatal("the founder started without its ledger")
	}
}
