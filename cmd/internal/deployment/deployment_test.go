package deployment

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/settings"
)

func resolve(dir datadir.Dir, args ...string) (*Settings, error) {
	var f Flags
	set := pflag.NewFlagSet("", pflag.ContinueOnError)
	f.Register(set)
	if err := errors.Join(set.Parse(args), settings.FromEnvironment(set, FlagNames...)); err != nil {
		return nil, err
	}
	return f.Resolve(dir)
}

func mustResolve(t *testing.T, dir datadir.Dir, args ...string) *Settings {
	t.Helper()
	s, err := resolve(dir, args...)
	if s == nil {
		t.Fatalf("%v gave no deployment: %v", args, err)
	}
	return s
}

func TestAPresetsEndpointIsUsedOnlyIfNoOtherIsNamed(t *testing.T) {
	want, _ := sui.Preset("testnet")
	if s := mustResolve(t, "", "--sui", "testnet"); !reflect.DeepEqual(*s.Config(""), want) || s.Public() != "testnet" {
		t.Errorf("got %+v", s)
	}
	want.Endpoints, want.RateLimit = []string{"127.0.0.1:9"}, -1
	if s := mustResolve(t, "", "--sui", "127.0.0.1:9,testnet", "--sui-rate-limit", "0"); !reflect.DeepEqual(*s.Config(""), want) {
		t.Errorf("got %+v", s)
	}
}

func TestHeadersStayWithTheirEndpointsAndOwner(t *testing.T) {
	dir := datadir.Dir(t.TempDir())
	t.Setenv("WALRUS_SUI_HEADER", "Authorization: Bearer a,b\nx-token: c")
	want := map[string]string{"authorization": "Bearer a,b", "x-token": "c"}
	if err := errors.Join(
		os.WriteFile(dir.Path(fileName), []byte(`{"version": 1}`), 0o644),
		mustResolve(t, dir, "--sui", "testnet,127.0.0.1:9").Save(dir),
	); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(dir.Path(fileName)); err != nil || info.Mode().Perm() != 0o600 && runtime.GOOS != "windows" {
		t.Errorf("the file is %v (%v)", info, err)
	}
	t.Setenv("WALRUS_SUI_HEADER", "")
	if s := mustResolve(t, dir); !reflect.DeepEqual(s.Headers, want) {
		t.Errorf("it resumes with %v", s.Headers)
	}
	if s := mustResolve(t, dir, "--sui", "127.0.0.2:9"); len(s.Headers) > 0 {
		t.Errorf("another endpoint gets %v", s.Headers)
	}
	if _, err := resolve(dir, "--sui-header", "hunter2"); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("a malformed header gave %v", err)
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct{ file, content, args, want string }{
		{"other", "", "--sui=", "--sui is empty"},
		{"other", "", "--sui=devnet", "mainnet, testnet or an endpoint"},
		{"other", "", "--sui=mainnet,testnet", "second network"},
		{"other", "", "--sui=127.0.0.1:9", "--sui-system and --sui-staking"},
		{"other", "", "--sui-chain-id=4c78adac", "needs --sui"},
		{"ledger.db", "", "--sui=testnet", "private network"},
		{fileName, `{"version": 2, "endpoints": 1}`, "--sui=testnet", "newer format"},
		{fileName, `{`, "--sui=testnet", "damaged"},
	} {
		dir := datadir.Dir(t.TempDir())
		if err := os.WriteFile(dir.Path(c.file), []byte(c.content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := resolve(dir, c.args); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%+v gave %v", c, err)
		}
	}
}

func TestOnlyANodesWalletSharesItsPendingTransactions(t *testing.T) {
	for _, name := range []string{"HOME", "XDG_CONFIG_HOME", "AppData"} {
		t.Setenv(name, t.TempDir())
	}
	dir, own := datadir.Dir(t.TempDir()), chain.NewWallet([32]byte{1})
	if err := errors.Join(mustResolve(t, dir, "--sui", "testnet").Save(dir), dir.SaveWallet(own)); err != nil {
		t.Fatal(err)
	}
	for wallet, shared := range map[*chain.Wallet]bool{own: true, chain.NewWallet([32]byte{2}): false} {
		if pending, err := Pending(dir, wallet); err != nil || (pending == NodePending(dir)) != shared {
			t.Errorf("got %s (%v), and sharing should be %v", pending, err, shared)
		}
	}
}
