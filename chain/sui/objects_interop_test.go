//go:build interop

package sui_test

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

func (w *world) wal(a *sui.Account) uint64 {
	w.Helper()
	_, frost, err := a.Balance(w.ctx)
	w.ok(err)
	return frost
}

func testSharedBlobs(w *world) {
	owner, stranger := w.chain.Account(w.wallet()), w.chain.Account(chain.NewWallet(seed()))
	w.Give(stranger.Address(), suitest.SUI, suitest.Coin)
	w.Give(stranger.Address(), suitest.WAL, 60)
	blob := w.register(owner)
	blob, _, err := owner.Certify(w.ctx, blob.ID, w.confirm(blob))
	w.ok(err)
	w.refused(errOf(stranger.Share(w.ctx, blob.ID, 0)), chain.ErrNotOwner)
	before := w.wal(owner)
	id, _, err := owner.Share(w.ctx, blob.ID, 150)
	w.ok(err)
	w.equal("the shared blob", must(w.chain.SharedBlob(w.ctx, id)), sui.SharedBlob{ID: id, Blob: blob, Funds: 150})
	w.equal("what the owner paid and has left", []any{before - w.wal(owner), len(must(owner.Blobs(w.ctx)))}, []any{uint64(150), 0})

	w.refused(errOf(stranger.ExtendShared(w.ctx, id, 2)), sui.ErrFunds, "has 150 FROST", "takes 200")
	must(stranger.FundShared(w.ctx, id, 60))
	extended, _, err := stranger.ExtendShared(w.ctx, id, 2)
	w.ok(err)
	blob.Storage.End += 2
	w.equal("after the extension", []any{extended, must(w.chain.SharedBlob(w.ctx, id))}, []any{blob, sui.SharedBlob{ID: id, Blob: blob, Funds: 10}})
	w.refused(errOf(stranger.ExtendShared(w.ctx, blob.ID, 1)), chain.ErrNoObject, "no shared blob")
}

func testBuyingWAL(w *world) {
	wallet := chain.NewWallet(seed())
	w.Give(wallet.Address(), suitest.SUI, 0, 1000*suitest.Coin)
	account := w.chain.Account(wallet)
	buy := func(a *sui.Account, exchange chain.ObjectID, mist uint64) error {
		_, err := a.BuyWAL(w.ctx, exchange, mist)
		return err
	}
	w.expectTransactions(2, func() {
		w.refused(buy(account, chain.ObjectID{}, 1), sui.ErrNoExchange)
		w.refused(buy(account, w.Config().System, 1), chain.ErrNoObject, "no exchange")
		w.refused(buy(account, w.Exchange, 501*suitest.Coin), nil, "too little WAL")
		w.ok(buy(account, w.Exchange, 100))
		w.ok(buy(w.dial(func(c *sui.Config) { c.Exchanges = []chain.ObjectID{w.Exchange} }).Account(wallet), chain.ObjectID{}, 5))
	})
	w.equal("WAL", w.wal(w.dial(nil).Account(wallet)), uint64(210))
}

func testBurning(w *world) {
	account := w.chain.Account(w.wallet())
	first, second, spared, foreign := w.register(account), w.register(account), w.register(account), w.register(w.chain.Account(w.wallet()))
	before := w.wal(account)
	w.expectTransactions(1, func() {
		_, err := account.Burn(w.ctx, first.ID, foreign.ID)
		w.refused(err, chain.ErrNotOwner, foreign.ID.String())
		w.equal("objects burned", len(must(account.Burn(w.ctx, first.ID, second.ID, first.ID))), 2)
		_, err = account.Burn(w.ctx, first.ID)
		w.refused(err, chain.ErrNoObject)
	})
	w.equal("what is left", []any{must(account.Blobs(w.ctx)), len(must(account.Reservations(w.ctx))), w.wal(account)}, []any{[]chain.Blob{spared}, 0, before})
}
