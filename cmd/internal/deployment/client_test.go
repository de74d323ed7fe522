package deployment

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
)

const twoContexts = `contexts:
  ours:
    system_object: 0x01
    staking_object: 0x0000000000000000000000000000000000000000000000000000000000000002
    exchange_objects: [0x03]
    communication_config: {max_concurrent_writes: ~}
    wallet_config: {active_env: b, active_address: %s}
    rpc_urls: [https://listed.example]
  lost:
    system_object: 0x01
    staking_object: 0x02
    wallet_config: {active_env: lost}
default_context: ours
`

// describe resolves the flags, which dials nothing, and returns the outcome as text.
func describe(pays bool, args ...string) string {
	var f ClientFlags
	set := pflag.NewFlagSet("", pflag.ContinueOnError)
	f.Register(set)
	wallet := set.String("wallet", "", "")
	if err := set.Parse(args); err != nil {
		return err.Error()
	}
	if _, err := f.LoadConfig(*wallet); err != nil {
		return err.Error()
	}
	s, err := f.Resolve("", pays)
	if s == nil {
		return fmt.Sprint("none: ", err)
	}
	c := s.Config("")
	text := fmt.Sprintf("system %x, %d exchanges, chain %q, gas %d, %v %v", c.System[31], len(c.Exchanges), c.ChainID, c.GasBudget, c.Endpoints, c.Headers)
	if pays && f.Configured() {
		w, err := f.Wallet()
		text += fmt.Sprint(" ", w, err)
	}
	return text
}

func TestAClientConfigIsReadOnlyWhenAskedFor(t *testing.T) {
	home, first, second := t.TempDir(), chain.NewWallet([32]byte{1}), chain.NewWallet([32]byte{2})
	t.Chdir(home)
	for _, name := range []string{"HOME", "USERPROFILE", "XDG_CONFIG_HOME"} {
		t.Setenv(name, home)
	}
	if got := describe(false, "--context", "ours"); !strings.Contains(got, "needs a client_config.yaml") {
		t.Errorf("with no file: %s", got)
	}
	testnet, _ := sui.Preset("testnet")
	const flat, client = "system_object: %s\nstaking_object: 0x2\nwallet_config: %s\n", "keystore: {File: ~/keys}\nactive_address: %s\nenvs: %s\n"
	for name, text := range map[string]string{
		".walrus/client_config.yml":   fmt.Sprintf(twoContexts, second),
		".sui/sui_config/client.yaml": fmt.Sprintf(client, first, "[{alias: a, rpc: 'https://a.example'}, {alias: b, rpc: 'https://b.example'}]"),
		"guarded.yaml":                fmt.Sprintf(client, first, "[{alias: c, rpc: 'https://c.example', basic_auth: 'u:p'}]"),
		"keys":                        fmt.Sprintf("[%q, %q]", first.Text(), second.Text()),
		"flat.yaml":                   fmt.Sprintf(flat, "0x4", "~/.sui/sui_config/client.yaml"),
		"walletless.yaml":             fmt.Sprintf(flat, "0x4", "gone.yaml"),
		"testnet.yaml":                fmt.Sprintf(flat, testnet.System, "gone.yaml"),
		"bad.yaml":                    fmt.Sprintf(flat, "17", "~"),
		"settings.yaml":               "capacity: 1GB\n",
	} {
		if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil || os.WriteFile(name, []byte(text), 0o600) != nil {
			t.Fatal("cannot write ", name)
		}
	}
	for _, c := range []struct {
		pays       bool
		args, want string
	}{
		{true, "", "none: <nil>"},
		{true, "--wallet .sui/sui_config/client.yaml", "none: <nil>"},
		{false, "--context ours", `system 1, 1 exchanges, chain "", gas 0, [https://listed.example] map[]`},
		{true, "--config .walrus/client_config.yml --gas-budget 7", "gas 7, [https://b.example https://listed.example] map[] " + second.String()},
		{true, "--context ours --wallet .sui/sui_config/client.yaml", "[https://a.example https://listed.example] map[] " + first.String()},
		{true, "--context ours --wallet keys", "[https://listed.example] map[] " + first.String()},
		{true, "--context ours --wallet guarded.yaml", "[https://c.example] map[authorization:Basic dTpw]"},
		{true, "--context ours --wallet guarded.yaml --rpc-url https://d.example", "[https://d.example] map[] "},
		{false, "--config flat.yaml", "system 4, 0 exchanges, chain \"\", gas 0, [https://a.example]"},
		{false, "--config testnet.yaml", `4 exchanges, chain "4c78adac", gas 0, ` + fmt.Sprint(testnet.Endpoints)},
		{false, "--sui testnet --rpc-url https://d.example", `4 exchanges, chain "4c78adac", gas 0, [https://d.example]`},

		{true, "--config walletless.yaml", "no Sui wallet at gone.yaml"},
		{false, "--config walletless.yaml", "give --rpc-url"},
		{true, "--context lost", `has no environment "lost"`},
		{false, "--context other", "one of lost, ours"},
		{false, "--config flat.yaml --context ours", "has no contexts"},
		{false, "--config bad.yaml", `"17" is not an object ID`},
		{false, "--config settings.yaml", "needs system_object"},
		{false, "--context ours --sui testnet", "drop --sui"},
		{false, "--context ours --rpc-url ftp://d.example", "--rpc-url: "},
		{false, "--context=", "cannot be empty"},
		{true, "--gas-budget 7", "--gas-budget is for Sui"},
	} {
		if got := describe(c.pays, strings.Fields(c.args)...); !strings.Contains(got, c.want) {
			t.Errorf("%s:\n got %s\nwant %s", c.args, got, c.want)
		}
	}
}

// A daemon takes every file that parses for a client_config.yaml, and so does not read it as settings.
func FuzzClientConfig(f *testing.F) {
	f.Add(fmt.Appendf(nil, twoContexts, chain.Address{1}), "lost")
	f.Add([]byte("system_object: 0x1\nstaking_object: 0x2\nwallet_config: ~\n"), "")
	f.Add([]byte("contexts: &a {a: *a}\n"), "a")
	f.Fuzz(func(t *testing.T, data []byte, context string) {
		if c, err := parseClientConfig("file", data, context); err == nil && (c.System == chain.ObjectID{} || !isClientConfig(data)) {
			t.Fatalf("%q gives %+v", data, c)
		}
	})
}
