//go:build interop

package peer

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/interop"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/p2p"
)

func TestPeerAndClientReadEachOthersBlobs(t *testing.T) {
	for _, test := range []struct {
		name                 string
		nodes, shards, size  int
		webSocket, permanent bool
	}{
		{name: "whole metadata", nodes: 1, shards: 10, size: 3 << 19},
		// The metadata's code has its two layouts at 1000 and at 49 shards.
		{name: "1000 shards", nodes: 4, shards: 1000, size: 500_000, permanent: true},
		{name: "WebSocket", nodes: 4, shards: 49, size: 100_001, webSocket: true},
	} {
		t.Run(test.name, func(t *testing.T) {
			network := start(t, test.nodes, test.shards)
			last := test.nodes - 1
			ours, theirs := random(1, test.size), random(2, test.size)
			stored, err := network.client.Store(t.Context(), bytes.NewReader(ours), int64(len(ours)), client.StoreOptions{})
			check(t, err)

			args := []string{"store", network.address(last, test.webSocket), network.allowedWallet(), save(t, theirs)}
			if test.permanent {
				args = append(args, "--permanent")
			}
			id, err := codec.ParseBlobID(mustRun(t, args...))
			check(t, err)
			var got bytes.Buffer
			check(t, network.client.Read(t.Context(), id, &got))
			if !bytes.Equal(got.Bytes(), theirs) {
				t.Error("the client read other bytes than the peer stored")
			}
			status, err := network.client.Status(t.Context(), id)
			check(t, err)
			if status.PermanentCertified != test.permanent {
				t.Errorf("status is %+v, want permanent = %v", status, test.permanent)
			}

			// Without shard 0, the metadata has to be decoded from repair shares.
			alive := last
			if test.nodes > 1 {
				gone := network.holderOfShardZero()
				check(t, network.StopNode(gone))
				alive = (gone + 1) % test.nodes
			}
			out := filepath.Join(t.TempDir(), "out")
			mustRun(t, "read", network.address(alive, test.webSocket), stored.ID.String(), out)
			read, err := os.ReadFile(out)
			check(t, err)
			if !bytes.Equal(read, ours) {
				t.Error("the peer read other bytes than the client stored")
			}
		})
	}
}

func TestPeerReportsRefusals(t *testing.T) {
	network := start(t, 2, 10)
	address := network.address(0, false)
	endpoint, _, _ := strings.Cut(address, "/p2p/")
	impostor := endpoint + "/p2p/" + network.Node(1).Host().ID().String()
	missing, out := codec.BlobID{1}.String(), filepath.Join(t.TempDir(), "out")
	for want, args := range map[string][]string{
		"NOT_ALLOWED":    {"store", address, newWallet(t), save(t, []byte("unwelcome"))},
		"NOT_REGISTERED": {"read", address, missing, out},
		"answered":       {"read", impostor, missing, out},
	} {
		if _, err := run(t, args...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want an error with %q", args, err, want)
		}
	}
}

func TestPeerReadsAroundANodeWithAP256Key(t *testing.T) {
	dir := t.TempDir()
	_, _, err := p2p.LoadOrCreateKey(filepath.Join(dir, "node-0.pem"))
	check(t, err)
	network, blob, out := startIn(t, dir, 2, 10), random(1, 1000), filepath.Join(t.TempDir(), "out")
	stored, err := network.client.Store(t.Context(), bytes.NewReader(blob), int64(len(blob)), client.StoreOptions{})
	check(t, err)
	if _, err := run(t, "read", network.address(0, false), stored.ID.String(), out); err == nil || !strings.Contains(err.Error(), "probably P-256") {
		t.Errorf("got %v; if js-libp2p now connects to such a node, docs/networking.md should say so", err)
	}
	mustRun(t, "read", network.address(1, false), stored.ID.String(), out)
	if read, err := os.ReadFile(out); err != nil || !bytes.Equal(read, blob) {
		t.Errorf("the peer read other bytes than the client stored: %v", err)
	}
}

type testNetwork struct {
	*devnet.Network
	t      *testing.T
	client *client.Client
}

func start(t *testing.T, nodes, shards int) testNetwork {
	return startIn(t, t.TempDir(), nodes, shards)
}

func startIn(t *testing.T, dir string, nodes, shards int) testNetwork {
	network, err := devnet.Start(t.Context(), devnet.Config{
		Dir: dir, Nodes: nodes, Shards: shards,
		Configure: func(_ int, config *node.Config) {
			config.P2P.Listen = append(config.P2P.Listen, multiaddr.StringCast("/ip4/127.0.0.1/tcp/0/ws"))
		},
	})
	check(t, err)
	t.Cleanup(func() { check(t, network.Close()) })
	founder, err := network.Dial(t.Context())
	check(t, err)
	t.Cleanup(func() { check(t, founder.Close()) })
	return testNetwork{network, t, founder}
}

func (n testNetwork) address(index int, webSocket bool) string {
	addrs := n.Node(index).Health().Addrs
	for _, addr := range addrs {
		if strings.Contains(addr, "/tcp/") && strings.Contains(addr, "/ws/") == webSocket {
			return addr
		}
	}
	n.t.Fatalf("no fitting address among %v", addrs)
	return ""
}

func (n testNetwork) allowedWallet() string {
	wallet := newWallet(n.t)
	address, err := chain.ParseAddress(mustRun(n.t, "address", wallet))
	check(n.t, err)
	account, err := n.client.Account()
	check(n.t, err)
	check(n.t, account.(*local.Account).Allow(n.t.Context(), address))
	return wallet
}

func (n testNetwork) holderOfShardZero() int {
	state, err := n.client.Chain().State(n.t.Context())
	check(n.t, err)
	for i := range n.Len() {
		if state.Current.ShardsOf(n.Node(i).Host().ID()).Has(0) {
			return i
		}
	}
	n.t.Fatal("no node has shard 0")
	return 0
}

func newWallet(t *testing.T) string {
	der, err := x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(random(3, ed25519.SeedSize)))
	check(t, err)
	return save(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
}

// run returns what the peer printed, or its complaint as the error.
func run(t *testing.T, args ...string) (string, error) {
	cmd, err := interop.Command("peer", "main.mjs", args...)
	check(t, err)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", errors.Join(err, errors.New(stderr.String()))
	}
	return strings.TrimSpace(string(out)), nil
}

func mustRun(t *testing.T, args ...string) string {
	t.Helper()
	out, err := run(t, args...)
	check(t, err)
	return out
}

func random(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func save(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(path, data, 0o600))
	return path
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
