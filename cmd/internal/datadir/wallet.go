package datadir

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/outfile"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/text"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/p2p"
)

const (
	walletName    = "wallet"
	maxWalletSize = 1 << 20
)

// WalletPath returns where the daemon keeps a copy of its account's key.
func (d Dir) WalletPath() string { return d.Path(walletName) }

// Wallet reads the wallet at WalletPath.
func (d Dir) Wallet() (*chain.Wallet, error) {
	wallet, err := LoadWallet(d.WalletPath())
	if err != nil {
		return nil, fmt.Errorf("%w; it is a copy, which walrusd writes again when it starts. Until then, give --wallet with the node's key, or with the wallet that the node was given", err)
	}
	return wallet, nil
}

// SaveWallet writes WalletPath. Another account's key that is there, or a file
// that cannot be read as one, is moved aside, since it may be the only one.
func (d Dir) SaveWallet(wallet *chain.Wallet) error {
	if old, err := LoadWallet(d.WalletPath()); !errors.Is(err, fs.ErrNotExist) {
		suffix := "damaged-" + rand.Text()[:8]
		if err == nil {
			if old.Address() == wallet.Address() {
				return nil
			}
			suffix = old.Address().String()
		}
		if err := disk.Rename(d.WalletPath(), d.WalletPath()+"-"+suffix); err != nil {
			return err
		}
	}
	return outfile.Write(d.WalletPath(), []byte(wallet.Text()+"\n"))
}

// UserWalletPath returns the wallet of a user who runs no node.
func UserWalletPath() (string, error) {
	dir, err := os.UserConfigDir()
	if err != nil {
		return "", fmt.Errorf("there is no default wallet (%w); give --wallet", err)
	}
	return filepath.Join(dir, "walrus", walletName), nil
}

// LoadWallet reads a wallet; or a node's peer key, which stands for that node's account; or a Sui client.yaml,
// which stands for its active address. The error for a missing file matches fs.ErrNotExist.
func LoadWallet(path string) (*chain.Wallet, error) {
	file, err := ReadWalletFile(path)
	if err != nil {
		return nil, err
	}
	return file.Wallet()
}

// WalletFile is a file that --wallet may name.
type WalletFile struct {
	// Sui is nil unless the file is a Sui client.yaml.
	Sui  *SuiClient
	path string
	data []byte
}

// ReadWalletFile reads a file for LoadWallet, but not yet the keystore that it may name.
func ReadWalletFile(path string) (*WalletFile, error) {
	data, err := settings.ReadFile(path, maxWalletSize)
	if err != nil {
		return nil, fmt.Errorf("cannot read the wallet: %w", err)
	}
	return ParseWalletFile(path, data)
}

// ParseWalletFile is ReadWalletFile for a file that has been read.
func ParseWalletFile(path string, data []byte) (file *WalletFile, err error) {
	file = &WalletFile{path: path, data: data}
	if decoded := text.Decode(data); isSuiClient.Match(decoded) {
		file.Sui, err = parseSuiClient(path, decoded)
	}
	return file, err
}

// Wallet returns the key that the file stands for.
func (f *WalletFile) Wallet() (*chain.Wallet, error) {
	if f.Sui != nil {
		return f.Sui.wallet()
	}
	path, data := f.path, f.data
	wallet, err := chain.ParseWallet(data)
	if err == nil {
		return wallet, nil
	}
	key, keyErr := p2p.ParseKey(data)
	if keyErr == nil {
		return node.WalletOf(key)
	}
	if bytes.Contains(text.Decode(data), []byte("-----BEGIN")) {
		err = keyErr
	}
	return nil, fmt.Errorf("%s is neither a wallet nor a node's key: %w", path, err)
}

// LoadOrCreateWallet is LoadWallet, but makes a new account if there is no file.
func LoadOrCreateWallet(path string) (wallet *chain.Wallet, created bool, err error) {
	if wallet, err = LoadWallet(path); !errors.Is(err, fs.ErrNotExist) {
		return wallet, false, err
	}
	var seed [32]byte
	_, _ = rand.Read(seed[:]) // never fails
	wallet = chain.NewWallet(seed)
	if err = os.MkdirAll(filepath.Dir(path), 0o700); err == nil {
		err = outfile.WriteNew(path, []byte(wallet.Text()+"\n"))
	}
	if errors.Is(err, fs.ErrExist) {
		wallet, err = LoadWallet(path)
		return wallet, false, err
	} else if err != nil {
		return nil, false, fmt.Errorf("cannot create a wallet: %w", err)
	}
	return wallet, true, nil
}
