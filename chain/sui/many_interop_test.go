//go:build interop

package sui_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

func TestAnAccountOfManyObjects(t *testing.T) {
	w := running(t, suitest.Options{MaxEpochsAhead: 8}, 1)
	wallet, dir := w.wallet(), t.TempDir()
	process := func() *sui.Account { return w.dial(func(c *sui.Config) { c.Dir = dir }).Account(wallet) }
	account, elsewhere := process(), w.dial(nil).Account(wallet)
	indexes := func() []string { return must(filepath.Glob(filepath.Join(dir, "*.blobs-*"))) }
	recall := func(id codec.BlobID, want ...chain.Blob) {
		t.Helper()
		got, complete, err := process().RecallBlobs(w.ctx, id)
		w.equal("the objects recalled, and whether they are all", []any{got, complete, err}, []any{want, len(indexes()) == 0, nil})
	}
	blobs := []chain.Blob{w.register(account), w.register(account), w.register(account)}
	recall(blobs[0].BlobID, blobs[0])
	w.equal("indexes of a small account", len(indexes()), 0)

	w.SetFaults(suitest.Faults{PageSize: 2})
	paged, next, err := account.BlobPage(w.ctx, nil)
	w.equal("whether a page follows", len(next) > 0, true)
	for err == nil && len(next) > 0 {
		var page []chain.Blob
		page, next, err = account.BlobPage(w.ctx, next)
		paged = append(paged, page...)
	}
	w.equal("the pages", []any{paged, err}, []any{must(account.Blobs(w.ctx)), nil})

	recall(blobs[1].BlobID, blobs[1])
	own, foreign := w.register(account), w.register(elsewhere)
	recall(own.BlobID, own)
	recall(foreign.BlobID) // so the account was not listed again
	found := w.register(elsewhere)
	must(account.BlobsWithID(w.ctx, found.BlobID))
	recall(found.BlobID, found)
	w.ok(errOf(elsewhere.Delete(w.ctx, own.ID)))
	recall(own.BlobID)

	// The outcome of a registration is lost, as in a crash.
	lost, index := w.register(account), indexes()[0]
	w.ok(os.Truncate(index, must(os.Stat(index)).Size()-64))
	recall(lost.BlobID, lost)
	recall(foreign.BlobID, foreign)
	w.ok(os.Truncate(index, 70))
	recall(blobs[2].BlobID, blobs[2])

	w.SetFaults(suitest.Faults{})
	var extensions []sui.Extension
	for i := range blobs {
		blobs[i], _, err = account.Certify(w.ctx, blobs[i].ID, w.confirm(blobs[i]))
		w.ok(err)
		extensions = append(extensions, sui.Extension{Object: blobs[i].ID, Epochs: uint32(i + 1)})
		blobs[i].Storage.End += chain.Epoch(i + 1)
	}
	before := w.wal(account)
	w.expectTransactions(1, func() {
		w.refused(errOf(account.ExtendMany(w.ctx, append(extensions[:3:3], sui.Extension{Object: own.ID, Epochs: 1}))), chain.ErrNoObject)
		w.refused(errOf(account.ExtendMany(w.ctx, append(extensions[:3:3], extensions[0]))), nil, "twice")
		extended, receipt, err := account.ExtendMany(w.ctx, extensions)
		w.equal("the extension", []any{extended, receipt.Cost, err}, []any{blobs, uint64(6 * storagePrice), nil})
	})
	w.equal("on chain", []any{must(w.chain.Blob(w.ctx, blobs[2].ID)), before - w.wal(account)}, []any{blobs[2], uint64(6 * storagePrice)})
}
