package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/settings"
)

// isSuiClient tells a client.yaml from a key, whose text no error may quote.
var isSuiClient = regexp.MustCompile(`(?m)^keystore *:`)

// SuiClient is the client.yaml of Sui's own command.
type SuiClient struct {
	Envs []SuiEnv `yaml:"envs"`
	// Without an ActiveEnv the first is active. Without an ActiveAddress the keystore must have only one.
	ActiveEnv     string        `yaml:"active_env"`
	ActiveAddress chain.Address `yaml:"active_address"`

	path, keystore string
}

// SuiEnv is a full node that a SuiClient knows.
type SuiEnv struct {
	Alias string `yaml:"alias"`
	RPC   string `yaml:"rpc"`
	// BasicAuth is USER:PASSWORD, or empty.
	BasicAuth string `yaml:"basic_auth"`
}

func parseSuiClient(path string, data []byte) (*SuiClient, error) {
	var file struct {
		SuiClient `yaml:",inline"`
		Keystore  yaml.Node `yaml:"keystore"`
	}
	if err := yaml.Unmarshal(data, &file); err != nil {
		return nil, fmt.Errorf("%s is not a Sui client.yaml: %w", path, err)
	}
	var keystore struct {
		File string `yaml:"File"`
	}
	if file.Keystore.Tag == "!File" { // the other way in which Rust writes a variant
		keystore.File = file.Keystore.Value
	} else if err := file.Keystore.Decode(&keystore); err != nil {
		keystore.File = ""
	}
	if keystore.File == "" {
		return nil, fmt.Errorf("%s names no keystore file; write `keystore: {File: PATH}`", path)
	}
	file.path, file.keystore = path, settings.ExpandHome(keystore.File)
	return &file.SuiClient, nil
}

// Env returns the active environment.
func (c *SuiClient) Env() (SuiEnv, error) {
	if i := slices.IndexFunc(c.Envs, func(e SuiEnv) bool { return c.ActiveEnv == "" || e.Alias == c.ActiveEnv }); i >= 0 {
		return c.Envs[i], nil
	}
	return SuiEnv{}, fmt.Errorf("%s has no environment %q; add it with `sui client new-env`", c.path, c.ActiveEnv)
}

// wallet returns the key of the active address. A relative keystore is looked for in the working directory, and
// then beside the client.yaml.
func (c *SuiClient) wallet() (*chain.Wallet, error) {
	data, err := settings.ReadFile(c.keystore, maxWalletSize)
	if errors.Is(err, fs.ErrNotExist) && !filepath.IsAbs(c.keystore) {
		data, err = settings.ReadFile(filepath.Join(filepath.Dir(c.path), c.keystore), maxWalletSize)
	}
	if err != nil { // not wrapped: fs.ErrNotExist would mean that the wallet file can be created
		return nil, fmt.Errorf("cannot read the keystore that %s names: %s", c.path, err.Error())
	}
	wallets, err := chain.ParseKeystore(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.keystore, err)
	}
	if c.ActiveAddress == (chain.Address{}) {
		if len(wallets) > 1 {
			return nil, fmt.Errorf("%s has no active address, and its keystore has %d keys; choose one with `sui client switch --address`", c.path, len(wallets))
		}
		return wallets[0], nil
	}
	if i := slices.IndexFunc(wallets, func(w *chain.Wallet) bool { return w.Address() == c.ActiveAddress }); i >= 0 {
		return wallets[i], nil
	}
	return nil, fmt.Errorf("%s has no key for the active address %s; import it with `sui keytool import`, or choose another", c.keystore, c.ActiveAddress)
}
