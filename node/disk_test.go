package node_test

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/protocols"
)

// awaitReadable waits until a lone node's health is clean, and then reads.
func (n *testnet) awaitReadable(blobs ...blob) {
	n.t.Helper()
	n.awaitHeldBy(0, blobs...)
	n.awaitHealth(0, "whole, with nothing set aside", func(h protocols.Health) bool {
		return h.Status == protocols.Active && h.MissingBlobs == 0 && h.UnreadableBlobs == 0 && h.SetAside == protocols.SetAsideHealth{}
	})
	n.mustRead(blobs...)
}

func TestALoneNodeReadsAgainAsSoonAsItsDiskDoes(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(t *testing.T, dir string) (end func()){
		"payload renamed": func(t *testing.T, dir string) func() {
			folder := filepath.Join(dir, "payload")
			check(t, os.Rename(folder, folder+".away"))
			return func() { check(t, os.Rename(folder+".away", folder)) }
		},
		"EIO": func(_ *testing.T, dir string) func() {
			return failpoint.Arm(dir, "store/payload-read", func() error { return syscall.EIO })
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := start(t, 1, 10)
			b := n.storeMany(1, 100_000)[0]
			for _, restart := range []bool{false, true} {
				end := fail(t, n.NodeDir(0))
				if readBack(n.ctx, n.client, b) == nil {
					t.Fatal("the blob reads without its disk")
				}
				n.awaitHealth(0, "telling of unreadable bytes", func(h protocols.Health) bool { return h.SetAside.UnreadableBytes > 0 })
				must(n.Node(0).Store().Reclaim(n.ctx))(t)
				if restart {
					n.stop(0)
					n.restart(0)
					must(n.Node(0).Store().Reclaim(n.ctx))(t)
				}
				end()
				if !restart {
					n.mustRead(b)
				}
				n.awaitReadable(b)
			}
		})
	}
}

func TestALoneNodeRebuildsItsIndex(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 10)
	blobs := n.storeMany(2, 100_000)
	network, index := n.state().Network, filepath.Join(n.NodeDir(0), "index.db")
	n.stop(0)
	backup := must(os.ReadFile(index))(t)
	n.restart(0)
	for i, damage := range []func() error{
		func() error { return os.WriteFile(index, backup, 0o600) },
		func() error { return os.Remove(index) },
		func() error { return os.Truncate(index, 10_000) },
	} {
		blobs = append(blobs, n.store(content(uint64(10+i), 5000)))
		n.stop(0)
		check(t, damage())
		n.restart(0)
		n.awaitReadable(blobs...)
		must(n.Node(0).Store().Reclaim(n.ctx))(t)
		n.mustRead(blobs...)
		if n.state().Network != network {
			t.Fatal("the node has founded another network")
		}
	}

	// Without the ledger too, the payload still keeps it from founding another.
	n.stop(0)
	check(t, errors.Join(os.Remove(index), os.Remove(filepath.Join(n.NodeDir(0), "ledger.db"))))
	if n.StartNode(n.ctx, 0) == nil {
		t.Fatalf("the node has started on network %s, over the payload of %s", n.Node(0).Health().Network, network)
	}
}

func TestStoringALostBlobAgainBringsItBack(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 10)
	lost := n.store(content(1, 5000))
	check(t, n.Node(0).Lose(n.Node(0).Owned(), lost.ID))
	if again := n.store(lost.data); again.Outcome != client.AlreadyCertified || again.Object.ID != lost.Object.ID {
		t.Fatalf("the second store gave %+v", again.StoreResult)
	}
	n.mustRead(lost)
}
