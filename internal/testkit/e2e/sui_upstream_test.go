//go:build interop

package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

func writeFile(t *testing.T, path, format string, args ...any) string {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// suiClient writes Sui's own files into a home, with a keystore whose second key is the active one.
func (w *suiNetwork) suiClient(home string, seed byte) (path string, active chain.Address) {
	other, wallet := chain.NewWallet([32]byte{seed}), chain.NewWallet([32]byte{seed, 1})
	dir := filepath.Join(home, ".sui", "sui_config")
	keystore := writeFile(w.t, filepath.Join(dir, "sui.keystore"), "[%q, %q]", other.Text(), wallet.Text())
	return writeFile(w.t, filepath.Join(dir, "client.yaml"),
		"keystore:\n  File: %s\nenvs:\n  - {alias: local, rpc: 'http://%s', ws: ~, basic_auth: ~}\nactive_env: local\nactive_address: %q\n",
		keystore, w.Addr, wallet.Address()), wallet.Address()
}

// A node and a user who have only the files of walrus-node and of Walrus's own CLI.
func TestSuiWithUpstreamsFiles(t *testing.T) {
	w := newSuiNetwork(t)
	connection, deployed := w.dial(), w.Config()

	n := rig.NewNode(t, rig.Loopback, "node")
	key := func(flag byte) string {
		return base64.StdEncoding.EncodeToString(append([]byte{flag}, bytes.Repeat([]byte{23}, 32)...))
	}
	writeFile(t, n.Key, "%s", key(2))
	nodeWallet, operator := w.suiClient(n.Home, 1)
	w.Fund(operator)
	n.Start(append(w.flags(w.Endpoint), "--port-map=false", "--capacity", "1GB", "--wallet", nodeWallet,
		"--bls-key", writeFile(t, filepath.Join(n.Home, "protocol.key"), "%s", key(4)))...)
	w.expect(2, "--public-api: ", n, "register", "--public-api", "https://127.0.0.1")
	w.expect(0, operator.String(), n, "register", "--storage-price", "100", "--write-price", "2000", "--public-api", "127.0.0.1:1")
	w.expect(0, "Staked", n, "stake", "1")
	w.nodes = append(w.nodes, n)
	w.advance(1)
	w.expect(0, "127.0.0.1:2,/ip4/", n, "set-address", "--public-api", "127.0.0.1:2")
	w.expect(0, "The chain has", n, "set-address")
	if m := got(w.dial().State(t.Context())).Current.Members[0]; m.APIAddress != "127.0.0.1:2" || m.PeerID.String() != n.ID {
		t.Fatalf("the member is %+v", m)
	}

	user := rig.NewCLI(t, rig.Loopback)
	_, address := w.suiClient(user.Home, 2)
	w.Give(address, suitest.SUI, 0, 10*suitest.Coin)
	config := writeFile(t, filepath.Join(user.Home, ".config", "walrus", "client_config.yaml"),
		"contexts:\n  local:\n    system_object: %s\n    staking_object: %s\n    exchange_objects: [%s]\n    wallet_config: {active_env: local}\ndefault_context: local\n",
		deployed.System, deployed.Staking, w.Exchange)
	w.fails(user, "no walrusd is running", "info")
	with := func(args ...string) []string {
		return append([]string{"--context", "local", "--sui-rate-limit", "0"}, args...)
	}
	compact := func(args ...string) string {
		t.Helper()
		return strings.Join(strings.Fields(user.Must(with(append(args, "--json")...)...)), "")
	}
	w.says(user.Must("--config", config, "address"), address.String())
	other := w.AddEndpoint()
	w.SetStake(w.AddPool("plain", "127.0.0.1:3", chain.NewSecretKey([32]byte{}).Public(), append([]byte{2}, make([]byte, 32)...)), 1)
	w.says(user.Must(with("info", "--rpc-url", other.Addr)...), n.ID, "127.0.0.1:3")
	if other.Traffic().Requests["BatchGetObjects"] == 0 {
		t.Error("--rpc-url was not used")
	}
	w.fails(user, "gas budget of 800000 MIST is too small", with("get-wal", "--gas-budget", "800000")...)
	w.says(compact("get-wal", "--gas-budget", "5000000"), `{"amountSui":500000000}`)

	type created struct {
		BlobObject struct {
			ID     chain.ObjectID
			BlobID string
		}
		SharedBlobObject chain.ObjectID
	}
	store := func(content string, flags ...string) created {
		t.Helper()
		args := append([]string{"store", writeFile(t, filepath.Join(user.Home, "file"), "%s", content)}, flags...)
		return got(rig.JSON[[]struct {
			BlobStoreResult struct{ NewlyCreated created }
		}](user, with(args...)...))[0].BlobStoreResult.NewlyCreated
	}
	first := store("shared at once", "--epochs", "2", "--permanent", "--share", "--with-name")
	shared := first.SharedBlobObject.String()
	w.says(compact("get-blob-attribute", shared), `{"attribute":{"metadata":{"contents":[{"key":"name","value":"file"},`)
	w.says(user.Must(with("read", shared)...), "shared at once")
	w.says(user.Must("json", `{"context": "local", "suiRateLimit": 0, "command": {"info": {"command": "coin"}}}`), `"coinType": "0x`, `::wal::WAL"`)
	reply, err := http.Head(got(n.URL()) + "/v1/blobs/by-object-id/" + shared)
	must(t, err)
	if _ = reply.Body.Close(); reply.StatusCode != http.StatusOK || !strings.HasPrefix(reply.Header.Get("Content-Type"), "text/plain") {
		t.Errorf("the shared blob is served with %s and %v", reply.Status, reply.Header)
	}
	w.fails(user, "fund it first", with("extend", "--shared", "--blob-obj-id", shared, "--epochs-extended", "3")...)
	w.says(compact("fund-shared-blob", "--shared-blob-obj-id", shared, "--amount", "301"), `{"amount":301}`)
	w.says(compact("extend", "--shared", "--blob-obj-id", shared, "--epochs-extended", "3"), `"epochsExtended":3`, `"endEpoch":6`)
	if blob := got(connection.SharedBlob(t.Context(), first.SharedBlobObject)); blob.Funds != 1 || blob.Blob.ID != first.BlobObject.ID {
		t.Errorf("the shared blob is %+v", blob)
	}
	w.says(compact("share", "--blob-obj-id", store("shared later", "--epochs", "2").BlobObject.ID.String()), `{"sharedBlobObjectId":"0x`, `"amount":null}`)
	private := store("for few eyes", "--epochs", "2", "--permanent", "--share", "--encrypt").BlobObject.BlobID
	w.says(user.Must(with("read", private)...), "age-encryption.org/v1")
	w.says(user.Must(with("read", "--decrypt", private)...), "for few eyes")

	brief, lasting := store("brief", "--epochs", "1").BlobObject, store("lasting", "--epochs", "5", "--permanent").BlobObject
	w.says(compact("get-blob-attribute", brief.ID.String()), `{"attribute":null}`)
	w.advance(2)
	w.fails(user, "nothing was burned", with("burn-blobs", "--all")...)
	w.says(compact("burn-blobs", "--all-expired", "--yes"), fmt.Sprintf("[%q]", brief.ID))
	w.says(user.Must(with("burn-blobs", "--object-ids", lasting.ID.String(), "--yes")...), "Burned 1 blob object.")
	w.says(compact("list-blobs", "--include-expired"), "[]")
	w.says(user.Must(with("read", lasting.BlobID)...), "lasting")

	// Two versions of a folder, which have no attributes here, and whose packs are paid for.
	version := func(name, epochs string) string {
		t.Helper()
		dir := filepath.Dir(writeFile(t, filepath.Join(user.Home, "tree", name), "%s", name))
		return got(rig.JSON[[]struct {
			BlobStoreResult struct{ NewlyCreated created }
		}](user, with("store", "--recursive", dir, "--epochs", epochs)...))[0].BlobStoreResult.NewlyCreated.BlobObject.BlobID
	}
	older, newer := version("a", "1"), version("b", "3")
	manifest := got(connection.Account(chain.NewWallet([32]byte{2, 1})).BlobsWithID(t.Context(), got(codec.ParseBlobID(older))))[0].ID.String()
	w.fails(user, "cannot be shared or burned", with("share", manifest)...)
	w.fails(user, "cannot be shared or burned", with("burn-blobs", "--yes", "--object-ids", manifest)...)
	w.says(user.Must(with("delete", "--recursive", "--yes", older)...), "still need 1 pack")
	user.Must(with("extend", "--recursive", newer, "--epochs", "1")...)
	if listed := compact("list-blobs"); strings.Count(listed, `"endEpoch":6`) != 3 || strings.Count(listed, `"packOf"`) != 2 {
		t.Errorf("the account has %s", listed)
	}
	w.says(user.Must(with("read", "--recursive", newer, "--out", filepath.Join(user.Home, "copy"))...), "Wrote 2 files")

	for _, persistence := range []string{"--permanent", "--deletable"} {
		store("twice", "--epochs", "1", persistence)
		w.says(compact("store", filepath.Join(user.Home, "file"), "--epochs", "1", persistence), `"event":{"txDigest":"`, `"object":"0x`)
	}
	expiring := store("expiring", "--epochs", "1").BlobObject

	launch := func(args ...string) (url, said string) {
		gateway := user.Launch(nil, append([]string{"--config", config, "--sui-rate-limit", "0"}, append(args, "--bind-address", "127.0.0.1:0")...)...)
		rig.Eventually(t, func() error {
			if said = gateway.Stdout.String(); !strings.Contains(said, "Ready.") {
				return fmt.Errorf("the gateway says %q and %q", said, gateway.Stderr.String())
			}
			return nil
		})
		return regexp.MustCompile(`http://\S+`).FindString(said), said
	}
	ask := func(method, url, body string) string {
		reply, err := http.DefaultClient.Do(got(http.NewRequest(method, url, strings.NewReader(body))))
		must(t, err)
		defer reply.Body.Close()
		return string(got(io.ReadAll(reply.Body)))
	}
	publisher, said := launch("publisher", "--sub-wallets-dir", "wallets", "--n-clients", "1", "--burn-after-store")
	w.says(said, "stored with account "+address.String())
	var burned struct{ NewlyCreated created }
	must(t, json.Unmarshal([]byte(ask(http.MethodPut, publisher+"/v1/blobs?epochs=2", "burned")), &burned))
	aggregator, _ := launch("aggregator", "--rpc-url", other.Addr)
	w.says(ask(http.MethodGet, aggregator+"/v1/blobs/"+burned.NewlyCreated.BlobObject.BlobID, ""), "burned")
	w.says(ask(http.MethodGet, aggregator+"/v1/blobs/by-object-id/"+burned.NewlyCreated.BlobObject.ID.String(), ""), "there is no blob object")
	w.advance(3)
	rig.Eventually(t, func() error {
		if said := ask(http.MethodGet, aggregator+"/v1/blobs/by-object-id/"+expiring.ID.String(), ""); !strings.Contains(said, "expired when epoch 3 began") {
			return fmt.Errorf("an expired blob gives %s", said)
		}
		return nil
	})
}
