package deployment

import (
	"os"
	"reflect"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
)

// Every later version must read this sample as it is.
const settingsV1 = `{
  "version": 1,
  "endpoints": ["127.0.0.1:9"],
  "headers": {"x-token": "sample"},
  "rateLimit": 5,
  "system": "0x0000000000000000000000000000000000000000000000000000000000000001",
  "staking": "0x0000000000000000000000000000000000000000000000000000000000000002",
  "treasury": "0x0000000000000000000000000000000000000000000000000000000000000003",
  "chainId": "00000000",
  "genesis": "11111111111111111111111111111115",
  "walletFile": "wallet.key",
  "blsKeyFile": "bls.key"
}`

func TestReadsVersion1Settings(t *testing.T) {
	dir := datadir.Dir(t.TempDir())
	if err := os.WriteFile(dir.Path("sui.json"), []byte(settingsV1), 0o600); err != nil {
		t.Fatal(err)
	}
	want := Settings{
		Version: 1, Endpoints: []string{"127.0.0.1:9"}, Headers: map[string]string{"x-token": "sample"}, RateLimit: 5,
		System: chain.ObjectID{31: 1}, Staking: chain.ObjectID{31: 2}, Treasury: chain.ObjectID{31: 3},
		ChainID: "00000000", Genesis: chain.Digest{31: 4}, WalletFile: "wallet.key", BLSKeyFile: "bls.key",
	}
	if got, err := load(dir); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v (%v), want %+v", got, err, want)
	}
}
