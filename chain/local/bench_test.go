package local

import (
	"fmt"
	"sync"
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
	if err := group.Wait(); err != nil {
		b.Error(err)
	}
}

// BenchmarkRegister is a transaction from one of some clients, with every replica in this process.
func BenchmarkRegister(b *testing.B) {
	for _, c := range []struct{ nodes, clients, each int }{{1, 1, 1}, {1, 4, 8}, {3, 1, 1}, {4, 1, 1}, {4, 1, 32}, {4, 4, 8}, {4, 8, 12}, {10, 1, 1}} {
		b.Run(fmt.Sprintf("nodes=%d/writers=%dx%d", c.nodes, c.clients, c.each), func(b *testing.B) {
			nodes := newNetwork(b, c.nodes, ledgerhook.Settings{})
			var accounts []*Account
			for range c.clients {
				accounts = append(accounts, dial(b, "", nodes[0]).Account(nodes[0].identity.Wallet))
			}
			b.ResetTimer()
			var clients sync.WaitGroup
			for i, account := range accounts {
				clients.Go(func() { registerMany(b, account, (b.N+i)/c.clients, c.each) })
			}
			clients.Wait()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "tx/s")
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
