//go:build interop

package sui_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

// expectTransactions checks that act signs and runs exactly n transactions, all successful.
func (w *world) expectTransactions(n int, act func()) {
	w.Helper()
	want := w.Transactions()
	want.Signed, want.Executed = want.Signed+n, want.Executed+n
	act()
	w.equal("transactions", w.Transactions(), want)
}

// abandon leaves a registration pending in dir, as a process would that dies while it meets faults.
func (w *world) abandon(dir string, wallet *chain.Wallet, faults suitest.Faults) chain.Registration {
	w.Helper()
	c, r := w.dial(func(c *sui.Config) { c.Dir = dir }), chaintest.Registration(1, 1, true)
	signed := w.Transactions().Signed
	w.SetFaults(faults)
	result := make(chan error, 1)
	go func() { result <- errOf(c.Account(wallet).Register(w.ctx, r)) }()
	w.until("the transaction to arrive", func() bool { return w.Transactions().Signed > signed })
	w.ok(c.Close())
	w.refused(<-result, chain.ErrUnavailable, "may have run")
	w.SetFaults(suitest.Faults{})
	return r
}

func TestATransactionRunsExactlyOnce(t *testing.T) {
	w := running(t, suitest.Options{}, 1)
	for name, faults := range map[string]suitest.Faults{
		"LostReply":                {LoseReplies: 2},
		"LostRequest":              {LoseRequests: 2},
		"LostReplyThenSpentInputs": {LoseReplies: 1, Forgetful: true},
		"AnEndpointThatRefuses":    {Refuse: 3},
		"AnEndpointThatLags":       {Lag: 20},
	} {
		w.step(name, func(w *world) {
			account := w.chain.Account(w.wallet())
			w.register(account)
			w.SetFaults(faults)
			w.expectTransactions(2, func() {
				blob := w.register(account)
				w.ok(errOf(account.Certify(w.ctx, blob.ID, w.confirm(blob))))
			})
			w.equal("blobs", len(must(account.Blobs(w.ctx))), 2)
		})
	}

	w.step("ThroughAnotherEndpoint", func(w *world) {
		for _, faults := range []suitest.Faults{{LoseReplies: 1000}, {Frozen: true}} {
			first, wallet := w.AddEndpoint(), w.wallet()
			account := w.dial(through(first, w.Endpoint)).Account(wallet)
			first.SetFaults(faults)
			w.expectTransactions(2, func() { w.ok(errOf(account.Delete(w.ctx, w.register(account).ID))) })
		}
	})

	for name, faults := range map[string]suitest.Faults{"AfterACrashBeforeItRan": {LoseRequests: 1000}, "AfterACrashAfterItRan": {LoseReplies: 1000}} {
		w.step(name, func(w *world) {
			dir, wallet := w.TempDir(), w.wallet()
			w.expectTransactions(2, func() {
				r := w.abandon(dir, wallet, faults)
				account := w.dial(func(c *sui.Config) { c.Dir = dir }).Account(wallet)
				w.register(account)
				w.equal("objects of the abandoned registration", len(must(account.BlobsWithID(w.ctx, r.BlobID))), 1)
			})
		})
	}

	w.step("WhenItsUserRepeatsIt", func(w *world) {
		dir, wallet := w.TempDir(), w.wallet()
		account := w.dial(func(c *sui.Config) { c.Dir = dir }).Account(wallet)
		var r chain.Registration
		w.expectTransactions(1, func() {
			r = w.abandon(dir, wallet, suitest.Faults{LoseRequests: 1000})
			w.refused(errOf(account.Register(w.ctx, r)), nil, "an earlier attempt to register blob", "was not sent")
		})
		w.expectTransactions(1, func() { w.ok(errOf(account.Register(w.ctx, r))) })
	})

	w.step("AmongProcessesThatShareADirectory", func(w *world) {
		dir, wallet := w.TempDir(), w.wallet()
		w.SetFaults(suitest.Faults{LoseRequests: 3})
		w.expectTransactions(6, func() {
			var group errgroup.Group
			for range 3 {
				c := w.dial(func(c *sui.Config) { c.Dir = dir })
				for range 2 {
					group.Go(func() error { return errOf(c.Account(wallet).Reserve(w.ctx, 1, 1)) })
				}
			}
			w.ok(group.Wait())
		})
	})

	w.step("OrNotAtAllOnceItHasExpired", func(w *world) {
		dir, wallet := w.TempDir(), w.wallet()
		r := w.abandon(dir, wallet, suitest.Faults{LoseRequests: 1000})
		w.AdvanceSuiEpoch(2, 900)
		account := w.dial(func(c *sui.Config) { c.Dir, c.Timeout = dir, shortTimeout }).Account(wallet)
		chaintest.Eventually(w.T, func() error { return errOf(account.Reserve(w.ctx, 1, 1)) })
		w.equal("objects of the expired registration", len(must(account.BlobsWithID(w.ctx, r.BlobID))), 0)
		w.register(w.chain.Account(wallet)) // whose gas price is out of date
	})

	w.step("AndIsNotSentUnlessItIsOnDisk", func(w *world) {
		dir, wallet := w.TempDir(), w.wallet()
		account := w.dial(func(c *sui.Config) { c.Dir = dir }).Account(wallet)
		w.register(account)
		w.ok(os.Mkdir(must(filepath.Glob(filepath.Join(dir, "*.json")))[0]+".new", 0o700))
		w.expectTransactions(0, func() { w.refused(errOf(account.Reserve(w.ctx, 1, 1)), nil, "store the pending transaction") })
		nowhere := w.dial(func(c *sui.Config) { c.Dir = "" }).Account(wallet)
		w.refused(errOf(nowhere.Reserve(w.ctx, 1, 1)), nil, "directory")
	})

	w.step("OrSaysThatAnotherProgramHasLockedTheWallet", func(w *world) {
		wallet := w.wallet()
		w.abandon(w.TempDir(), wallet, suitest.Faults{LoseRequests: 1000})
		w.refused(errOf(w.chain.Account(wallet).Reserve(w.ctx, 1, 1)), chain.ErrUnavailable, "locked", "same directory")
	})
}

func TestPayment(t *testing.T) {
	w := running(t, suitest.Options{}, 1)
	const price = storagePrice + writePrice
	wal := w.wal
	for name, funds := range map[string]struct {
		suiBalance, walBalance uint64
		suiCoins, walCoins     []uint64
	}{
		"FromSmallCoins":      {suiCoins: slices.Repeat([]uint64{600_000}, 20), walCoins: slices.Repeat([]uint64{price / 10}, 10)},
		"FromAddressBalances": {suiBalance: suitest.Coin, walBalance: price},
		"FromBoth":            {suiBalance: suitest.Coin, suiCoins: []uint64{1}, walBalance: price - 5, walCoins: []uint64{2, 3}},
		// The stand-in wants a budget of 2.51 million MIST for this, and charges 1.76 million.
		"GasFromBothTogether": {suiBalance: 1_400_000, suiCoins: []uint64{700_000, 700_000}, walBalance: price},
	} {
		w.step(name, func(w *world) {
			w.SetFaults(suitest.Faults{PageSize: 4})
			account := w.chain.Account(chain.NewWallet(seed()))
			w.Give(account.Address(), suitest.SUI, funds.suiBalance, funds.suiCoins...)
			w.Give(account.Address(), suitest.WAL, funds.walBalance, funds.walCoins...)
			w.equal("WAL before", wal(account), uint64(price))
			w.register(account)
			w.equal("WAL after", wal(account), uint64(0))
		})
	}

	w.step("PassesOverWhatIsOwnedThroughConsensus", func(w *world) {
		account := w.chain.Account(w.wallet())
		w.register(account)
		w.ok(errOf(account.Reserve(w.ctx, 1, 1)))
		w.Give(account.Address(), suitest.SUI, 0, 1)
		w.OwnThroughConsensus(account.Address())
		w.Give(account.Address(), suitest.SUI, suitest.Coin)
		w.Give(account.Address(), suitest.WAL, price)
		blob := w.register(account)
		w.equal("blob objects", must(account.Blobs(w.ctx)), []chain.Blob{blob})
		w.equal("reservations", len(must(account.Reservations(w.ctx))), 0)
	})

	w.step("KeepsToAGivenGasBudget", func(w *world) {
		wallet := w.wallet()
		reserve := func(budget uint64) error {
			return errOf(w.dial(func(c *sui.Config) { c.GasBudget = budget }).Account(wallet).Reserve(w.ctx, 1, 1))
		}
		w.expectTransactions(1, func() {
			w.refused(reserve(1), nil, "gas budget of 1 MIST is too small")
			w.refused(reserve(1_000_000), nil, "gas budget of 1000000 MIST is too small")
			w.ok(reserve(1_760_000)) // exactly the fee, with no margin
		})
	})

	w.step("MergesMoreCoinsWhenGasIsDear", func(w *world) {
		w.AdvanceSuiEpoch(0, 100_000) // computation alone then takes 0.1 SUI
		defer w.AdvanceSuiEpoch(0, 750)
		account := w.dial(nil).Account(chain.NewWallet(seed()))
		w.Give(account.Address(), suitest.SUI, 0, slices.Repeat([]uint64{suitest.Coin / 10}, 3)...)
		w.Give(account.Address(), suitest.WAL, price)
		w.expectTransactions(1, func() { w.register(account) })
	})

	w.step("ForSharedBlobs", testSharedBlobs)
	w.step("ForWAL", testBuyingWAL)
	w.step("IsNotRefundedByBurning", testBurning)
	w.step("OfATip", testTips)
	w.step("ByTheOfficialClient", testOfficialWrite)

	w.step("NamesWhatIsLacking", func(w *world) {
		account := w.chain.Account(chain.NewWallet(seed()))
		w.Give(account.Address(), suitest.WAL, 0, 99)
		w.refused(errOf(account.Reserve(w.ctx, 1, 1)), sui.ErrFunds, account.Address().String(), "0.000000099 WAL", "takes 0.0000001;")
		w.Give(account.Address(), suitest.WAL, 0, 1)
		w.refused(errOf(account.Reserve(w.ctx, 1, 1)), sui.ErrFunds, "0 SUI")
	})

	w.step("IsRefusedWhenTheNetworkIsFull", func(w *world) {
		account, state := w.chain.Account(w.wallet()), w.state(w.chain)
		w.refused(errOf(account.Reserve(w.ctx, state.Capacity, 1)), chain.ErrNetworkFull, "ask for less")
		w.refused(errOf(account.Reserve(w.ctx, 1<<63, 1)), chain.ErrNetworkFull)
	})

	w.step("FollowsPricesInMidEpoch", func(w *world) {
		wallet := w.wallet()
		for _, prices := range [][2]uint64{{500, 9000}, {7, 11}, {0, 0}} {
			c := w.dial(func(c *sui.Config) { c.RateLimit = 100 })
			w.state(c) // and keeps the old prices for a second
			before := wal(w.chain.Account(wallet))
			w.SetPrices(prices[0], prices[1])
			_, receipt, err := c.Account(wallet).Register(w.ctx, chaintest.Registration(1, 2, true))
			w.ok(err)
			want := 2*prices[0] + prices[1]
			w.equal("the receipt and the payment", []uint64{receipt.Cost, before - wal(w.chain.Account(wallet))}, []uint64{want, want})
		}
	})

	w.step("IsSignedInEveryScheme", func(w *world) {
		for _, key := range readRecording(w.T).Wallets {
			wallet := must(chain.ParseWallet([]byte(key.Secret)))
			w.Fund(wallet.Address())
			w.register(w.chain.Account(wallet))
		}
	})

	w.step("StopsWithItsContext", func(w *world) {
		account := w.chain.Account(w.wallet())
		w.SetFaults(suitest.Faults{Hang: true})
		ctx, cancel := context.WithTimeout(w.ctx, 50*time.Millisecond)
		defer cancel()
		w.refused(errOf(account.Reserve(ctx, 1, 1)), context.DeadlineExceeded)
	})
}
