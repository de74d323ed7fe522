// Package deployment is how the commands name a Walrus deployment on Sui: the flags, and what a data directory
// remembers of them. Start with Flags.Resolve.
package deployment

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
)

const (
	formatVersion = 1
	fileName      = "sui.json"
	pendingName   = "sui"
)

// Settings name a deployment and the way to it. They may hold a provider's
// secret, so they are never printed, and only their owner can read their file.
type Settings struct {
	Version   int               `json:"version"`
	Endpoints []string          `json:"endpoints"`
	Headers   map[string]string `json:"headers,omitempty"`
	RateLimit int               `json:"rateLimit,omitempty"`

	System   chain.ObjectID `json:"system"`
	Staking  chain.ObjectID `json:"staking"`
	Treasury chain.ObjectID `json:"treasury,omitzero"`
	// ChainID is the chain that was asked for, if any.
	ChainID string `json:"chainId,omitempty"`
	// Genesis is set once the deployment has been found. From then on the chain
	// and the System object cannot change.
	Genesis chain.Digest `json:"genesis,omitzero"`

	// WalletFile and BLSKeyFile are a node's keys, where they do not derive from
	// its peer key. The chain knows the node by them.
	WalletFile string `json:"walletFile,omitempty"`
	BLSKeyFile string `json:"blsKeyFile,omitempty"`

	// These hold for one command, and are never saved.
	gasBudget uint64
	exchanges []chain.ObjectID
}

// Pinned reports whether the deployment has been found before.
func (s *Settings) Pinned() bool { return s.Genesis != chain.Digest{} }

// Config returns the settings as a sui.Config, which keeps its pending transactions in that directory.
func (s *Settings) Config(pending string) *sui.Config {
	config := &sui.Config{
		Endpoints: s.Endpoints, Headers: s.Headers, RateLimit: s.RateLimit, Dir: pending,
		System: s.System, Staking: s.Staking, Treasury: s.Treasury, ChainID: s.ChainID,
		GasBudget: s.gasBudget, Exchanges: s.exchanges,
	}
	if preset, ok := sui.Preset(s.Public()); ok && len(s.exchanges) == 0 {
		config.Exchanges = preset.Exchanges
	}
	if s.Pinned() {
		config.ChainID = s.Genesis.String()
	}
	return config
}

// Public returns the name of the preset that this deployment is, or "".
func (s *Settings) Public() string {
	for _, name := range []string{"mainnet", "testnet"} {
		if preset, _ := sui.Preset(name); preset.System == s.System {
			return name
		}
	}
	return ""
}

// Used reports whether dir belongs to a node on Sui.
func Used(dir datadir.Dir) bool { return dir != "" && (dir.Has(fileName) || dir.Has(pendingName)) }

// load returns empty settings if dir has none.
func load(dir datadir.Dir) (s Settings, err error) {
	if dir == "" {
		return s, nil
	}
	path := dir.Path(fileName)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	} else if err != nil {
		return s, fmt.Errorf("%w; run as the user that walrusd runs as", err)
	}
	return datadir.Decode[Settings](path, data, formatVersion, "; delete it, and start walrusd with --sui and the flags of its first start")
}

// Save writes the settings to dir, which marks it as belonging to a node on Sui.
func (s *Settings) Save(dir datadir.Dir) error {
	s.Version = formatVersion
	if err := os.MkdirAll(NodePending(dir), 0o700); err != nil {
		return err
	}
	// The file may hold a secret. Replacing it keeps its permissions, which a restored backup may have widened.
	if err := os.Chmod(dir.Path(fileName), 0o600); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return datadir.Save(dir.Path(fileName), s)
}

// NodePending returns where the transactions of dir's node wait for their outcome.
func NodePending(dir datadir.Dir) string { return dir.Path(pendingName) }

// Pending returns the directory for a wallet's pending transactions: that of the node in dir if it is that
// node's wallet, and otherwise one beside the user's own wallet.
func Pending(dir datadir.Dir, wallet *chain.Wallet) (string, error) {
	if Used(dir) {
		if own, err := datadir.LoadWallet(dir.WalletPath()); err == nil && own.Address() == wallet.Address() {
			return NodePending(dir), nil
		}
	}
	path, err := datadir.UserWalletPath()
	if err != nil {
		return "", errors.New("there is no home directory in which to keep pending transactions; set HOME")
	}
	return filepath.Join(filepath.Dir(path), pendingName), nil
}
