package datadir

import (
	"testing"

	"github.com/walrusd/walrusd/chain"
)

func TestChangingTheWalletLosesNoKey(t *testing.T) {
	dir, first, second := Dir(t.TempDir()), chain.NewWallet([32]byte{1}), chain.NewWallet([32]byte{2})
	for _, wallet := range []*chain.Wallet{first, first, second} {
		if err := dir.SaveWallet(wallet); err != nil {
			t.Fatal(err)
		}
	}
	for path, want := range map[string]*chain.Wallet{dir.WalletPath(): second, dir.WalletPath() + "-" + first.Address().String(): first} {
		if got, err := LoadWallet(path); err != nil || got.Address() != want.Address() {
			t.Errorf("%s holds %v (%v), want %v", path, got, err, want)
		}
	}
}
