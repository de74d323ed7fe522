package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
)

func TestASuiClientFileStandsForItsActiveAddress(t *testing.T) {
	dir, first, second := t.TempDir(), chain.NewWallet([32]byte{1}), chain.NewWallet([32]byte{2})
	write := func(name, text string) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	both := write("both", fmt.Sprintf(`[%q, "of another scheme", %q]`, first.Text(), second.Text()))
	write("one", fmt.Sprintf("[%q]", first.Text()))
	for text, want := range map[string]string{
		fmt.Sprintf("---\nkeystore:\n  File: %s\nexternal_keys: ~\nactive_address: %q\n", both, second.Address()): second.String(),
		fmt.Sprintf("\ufeffkeystore: !File both\r\nactive_address: %s\r\n", second.Address()):                     second.String(),
		"keystore: {File: one}\nactive_address: ~\n":                                                              first.String(),
		"keystore: {File: both}\n": "has no active address",
		fmt.Sprintf("keystore: {File: one}\nactive_address: %s\n", second.Address()): "has no key for the active address",
		"keystore: {File: one}\nactive_address: 0x1\n":                               "not an address",
		"keystore: {File: gone}\n":                                                   "cannot read the keystore",
		"keystore: {InMem: {}}\n":                                                    "names no keystore file",
	} {
		wallet, err := LoadWallet(write("client.yaml", text))
		if err != nil && (want[:2] == "0x" || !strings.Contains(err.Error(), want) || errors.Is(err, fs.ErrNotExist)) || err == nil && wallet.String() != want {
			t.Errorf("%q: got %v, error %v; want %s", text, wallet, err, want)
		}
	}
}

func FuzzSuiClient(f *testing.F) {
	f.Add([]byte("keystore:\n  File: k\nenvs:\n  - {alias: a, rpc: r, ws: ~, basic_auth: ~}\nactive_env: a\n"))
	f.Add([]byte("keystore: &a [*a]\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := parseSuiClient("client.yaml", data)
		if err != nil {
			return
		}
		if env, err := c.Env(); c.keystore == "" || err == nil && c.ActiveEnv != "" && env.Alias != c.ActiveEnv {
			t.Fatalf("%q gives %+v and environment %+v", data, c, env)
		}
	})
}
