package datadir

import (
	"os"
	"path/filepath"
	"strings"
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

func TestADamagedWalletIsKept(t *testing.T) {
	dir, wallet := Dir(t.TempDir()), chain.NewWallet([32]byte{1})
	damaged := chain.NewWallet([32]byte{2}).Text()[1:]
	if err := os.WriteFile(dir.WalletPath(), []byte(damaged), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := dir.Wallet(); err == nil || !strings.Contains(err.Error(), "give --wallet") {
		t.Errorf("the error names no way out: %v", err)
	}
	if err := dir.SaveWallet(wallet); err != nil {
		t.Fatal(err)
	}
	if got, err := dir.Wallet(); err != nil || got.Address() != wallet.Address() {
		t.Errorf("the copy is %v (%v)", got, err)
	}
	aside, _ := filepath.Glob(dir.WalletPath() + "-damaged-*")
	if len(aside) != 1 {
		t.Fatalf("moved aside: %v", aside)
	}
	if kept, _ := os.ReadFile(aside[0]); string(kept) != damaged {
		t.Errorf("it has become %q", kept)
	}
}
