package local

import (
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

func registerMany(b *testing.B, account *Account, count, width int) {
	var group errgroup.Group
	group.SetLimit(width)
	for range count {
		group.Go(func() error { return errOf(account.Register(b.Context(), chaintest.Registration(1, 1, true))) })
	}
	ok(b, group.Wait())
}

// BenchmarkRegister is a client's transaction, with every replica in this process.
func BenchmarkRegister(b *testing.B) {
	for _, c := range []struct{ nodes, width int }{{1, 1}, {1, 32}, {3, 1}, {4, 1}, {4, 32}, {10, 1}} {
		b.Run(fmt.Sprintf("nodes=%d/concurrent=%d", c.nodes, c.width), func(b *testing.B) {
			nodes := newNetwork(b, c.nodes, ledgerhook.Settings{})
			account := dial(b, "", nodes[0]).Account(nodes[0].identity.Wallet)
			b.ResetTimer()
			registerMany(b, account, b.N, c.width)
			settle(b, nodes...)
		})
	}
}

// BenchmarkAge shows how a transaction and a restart depend on the number of blobs.
func BenchmarkAge(b *testing.B) {
	for _, blobs := range []int{1000, 20_000} {
		b.Run(fmt.Sprintf("blobs=%d", blobs), func(b *testing.B) {
			n := plainNode(b).boot()
			registerMany(b, n.Account(), blobs, 256)
			b.Run("register", func(b *testing.B) { registerMany(b, n.Account(), b.N, 1) })
			b.Run("restart", func(b *testing.B) {
				for b.Loop() {
					ok(b, n.Close())
					n.Ledger = must(Open(b.Context(), n.cfg))
				}
			})
			b.Run("join", func(b *testing.B) {
				for b.Loop() {
					plainNode(b).boot(n).shutDown()
				}
			})
		})
	}
}
