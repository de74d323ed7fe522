//go:build interop

package sui_test

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

func testTips(w *world) {
	unknown := make(chan error, 1) // it takes seconds, so it runs beside the rest
	go func() {
		_, err := w.chain.Tip(w.ctx, chain.Digest{1}, chain.Address{1})
		unknown <- err
	}()
	const mist = 5 * suitest.Coin
	relay, input := chain.Address{7}, [72]byte{1, 71: 2}
	for _, funds := range [][2]uint64{{0, 6}, {6, 0}, {3, 3}} {
		account := w.chain.Account(chain.NewWallet(seed()))
		w.Give(account.Address(), suitest.SUI, funds[0]*suitest.Coin, funds[1]*suitest.Coin)
		receipt := must(account.PayTip(w.ctx, relay, mist, input))
		tip := must(w.chain.Tip(w.ctx, receipt.Digest, relay))
		w.equal("the tip", []any{tip.Input, tip.Received}, []any{input[:], uint64(mist)})
		w.equal("what the payer received", must(w.chain.Tip(w.ctx, receipt.Digest, account.Address())).Received, uint64(0))
		_, err := account.PayTip(w.ctx, relay, mist, input)
		w.refused(err, sui.ErrFunds, "at least 5.0")
	}

	account := w.chain.Account(w.wallet())
	first := must(w.chain.Tip(w.ctx, must(account.PayTip(w.ctx, relay, 1, input)).Digest, relay))
	late := w.AddEndpoint()
	behind := w.dial(through(late))
	late.SetFaults(suitest.Faults{Frozen: true})
	w.AdvanceClock(time.Minute)
	receipt, tips := must(account.PayTip(w.ctx, relay, 2, input)), make(chan chain.Tip, 1)
	go func() {
		tip, _ := behind.Tip(w.ctx, receipt.Digest, relay)
		tips <- tip
	}()
	w.until("the first question", func() bool { return late.Traffic().Requests["GetTransaction"] > 0 })
	late.SetFaults(suitest.Faults{})
	second := <-tips
	w.equal("a tip that came late, a minute on", []any{second.Received, second.Time.Sub(first.Time) >= time.Minute}, []any{uint64(2), true})

	_, receipt, err := account.Reserve(w.ctx, 1, 1)
	w.ok(err)
	w.equal("a first input that is a coin", must(w.chain.Tip(w.ctx, receipt.Digest, relay)).Input, []byte(nil))
	w.SetFaults(suitest.Faults{Congest: 1})
	must(account.PayTip(w.ctx, relay, 3, input))
	_, err = w.chain.Tip(w.ctx, w.LastFailed(), relay)
	w.refused(err, chain.ErrNoObject, "failed")
	w.refused(<-unknown, chain.ErrNoObject, "no checkpoint")
}

func testOfficialWrite(w *world) {
	wallet, relay, data := w.wallet(), chain.Address{8}, []byte("written by the official client")
	made := w.RunOfficialRegister(wallet, data, map[string]string{"a": "1", "b": "2"}, relay, 105)
	dataHash, nonceHash := sha256.Sum256(data), sha256.Sum256(made.Nonce)
	tip := must(w.chain.Tip(w.ctx, made.Digest, relay))
	w.equal("the tip", []any{tip.Input, tip.Received},
		[]any{binary.LittleEndian.AppendUint64(slices.Concat(dataHash[:], nonceHash[:]), uint64(len(data))), uint64(105)})

	blob := must(w.chain.Blob(w.ctx, made.Object))
	message := chaintest.Confirmation(1, blob)
	signature := w.nodes[0].BLS.Sign(message)
	w.equal("attributes", w.RunOfficialCertify(wallet, blob, message, [][]byte{signature[:]}, map[string]string{"b": "3", "c": "4"}),
		map[string]string{"a": "1", "b": "3", "c": "4"})
	w.equal("certified in", must(w.chain.Blob(w.ctx, made.Object)).CertifiedEpoch, chain.Epoch(1))
}
