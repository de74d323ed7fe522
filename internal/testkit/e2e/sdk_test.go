//go:build interop && unix

package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/interop"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/p2p"
)

// enlistWithAPI starts a node that serves the node API, and returns its certificate. Without libp2p it is registered
// as walrus-node would be.
func (w *suiNetwork) enlistWithAPI(libp2p bool, flags ...string) (certificate []byte) {
	n := rig.NewNode(w.t, rig.Loopback, fmt.Sprint("node", len(w.nodes)))
	n.Start(append(append(w.flags(w.Endpoint), "--port-map=false", "--capacity", "1GB", "--node-api", "127.0.0.1:0"), flags...)...)
	address := regexp.MustCompile(`Node API +https://(\S+)`).FindStringSubmatch(n.Process().Stdout.String())[1]
	if w.nodes = append(w.nodes, n); libp2p {
		w.fund(n.CLI())
		w.expect(0, "Registered", n, "register", "--storage-price", "100", "--write-price", "2000", "--public-api", address)
		w.expect(0, "Staked", n, "stake", "1")
	} else {
		key, _, err := p2p.LoadOrCreateKey(n.Key)
		must(w.t, err)
		bls, wallet, err := node.Config{Key: key}.Keys()
		must(w.t, err)
		w.AddMember(wallet, sui.Candidate{Name: n.Name, PeerKey: key.GetPublic(), BLS: bls, APIAddress: address})
	}
	return got(os.ReadFile(filepath.Join(n.Dir, "node-api.pem")))
}

func TestTheOfficialSDKAndWalrusShareANetwork(t *testing.T) {
	w := newSuiNetwork(t)
	certificates := writeFile(t, filepath.Join(t.TempDir(), "nodes.pem"), "%s%s%s%s",
		w.enlistWithAPI(true), w.enlistWithAPI(false), w.enlistWithAPI(false),
		w.enlistWithAPI(true, "--tip", "1000", "--tip-per-kib", "3", "--tip-address", chain.Address{42}.String()))
	w.advance(1)
	plainRelay, tippedRelay := got(w.nodes[0].URL()), got(w.nodes[3].URL())

	user := rig.NewCLI(t, rig.Loopback, w.flags(w.Endpoint)...)
	w.fund(user)
	w.says(user.Must("health"), "20 of 20 shards answer", "https")
	w.fails(user, "--skip-tip-confirmation pays it", "store", certificates, "--epochs", "2", "--upload-relay", tippedRelay)
	want, ids := map[string]string{}, []string{}
	for _, flags := range [][]string{nil, {"--upload-relay", plainRelay, "--permanent"}, {"--upload-relay", tippedRelay, "--skip-tip-confirmation"}} {
		blob, err := user.StoreWith(rig.NewBlob(200_000), append(flags, "--epochs", "2")...)
		must(t, err)
		want[blob.ID], ids = fmt.Sprintf("%x", sha256.Sum256(blob.Bytes())), append(ids, blob.ID)
		w.says(user.Must("blob-status", blob.ID), "is stored")
	}
	files, patches, folder := map[string]string{"a.txt": "One.", "b.txt": strings.Repeat("Two. ", 2000)}, map[string]string{"c": "Three.", "d": "Four."}, t.TempDir()
	for name, text := range patches {
		writeFile(t, filepath.Join(folder, name), "%s", text)
	}
	patchIDs := regexp.MustCompile(`(?m)^[\w-]{50}`).FindAllString(user.Must("store-quilt", "--epochs", "2", "--paths", folder), -1)
	w.awaitBlobs(len(ids) + 1)

	wallet := chain.NewWallet([32]byte{7})
	w.Fund(wallet.Address())
	sdk := got(interop.Command("sui", "sdk.mjs", string(got(json.Marshal(map[string]any{
		"secret": wallet.Text(), "fullNode": w.WebURL, "system": w.Config().System, "staking": w.Config().Staking,
		"plainRelay": plainRelay, "tippedRelay": tippedRelay, "read": ids, "files": files, "patchIDs": patchIDs,
	})))))
	var output, complaints strings.Builder
	sdk.Env, sdk.Stdout, sdk.Stderr = append(os.Environ(), "NODE_EXTRA_CA_CERTS="+certificates), &output, &complaints
	must(t, sdk.Start())
	defer time.AfterFunc(3*rig.Patience, func() { _ = sdk.Process.Kill() }).Stop()
	if err := sdk.Wait(); err != nil {
		t.Fatalf("the SDK has failed: %v\n%s", err, &complaints)
	}
	var result struct {
		Written              []struct{ ID, SHA256 string }
		Read, Files, Patches map[string]string
		PatchIDs             []string
		Status, InChromium   string
	}
	must(t, json.Unmarshal([]byte(output.String()), &result))
	want[result.Written[0].ID] = result.Written[0].SHA256
	if !maps.Equal(result.Read, want) || !maps.Equal(result.Files, files) || !maps.Equal(result.Patches, patches) ||
		result.Status != "permanent" || result.InChromium != want[ids[0]] {
		t.Errorf("the SDK got %+v, and the blobs are %v", result, want)
	}

	// The members that are left speak only HTTPS.
	w.awaitBlobs(len(ids) + len(result.Written) + 2)
	w.nodes[0].Stop()
	w.nodes[3].Stop()
	if text := user.Must(append([]string{"read-quilt", "--quilt-patch-ids"}, result.PatchIDs...)...); text != files["a.txt"]+files["b.txt"] {
		t.Errorf("walrus reads the SDK's files as %.100q", text)
	}
	for _, blob := range result.Written {
		if hash := fmt.Sprintf("%x", sha256.Sum256([]byte(user.Must("read", blob.ID)))); hash != blob.SHA256 {
			t.Errorf("walrus reads other bytes than the SDK wrote as %s", blob.ID)
		}
	}
}
