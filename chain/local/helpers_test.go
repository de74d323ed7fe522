package local

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/p2p"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// refused checks an error's kind, and that its message has the given words.
func refused(t testing.TB, err, want error, words ...string) {
	t.Helper()
	if err == nil || want != nil && !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("error %q does not say %q", err, word)
		}
	}
}

func errOf[T any](_ T, _ chain.Receipt, err error) error { return err }

func seed() (s [32]byte) {
	_, _ = rand.Read(s[:])
	return s
}

func newKey(kind int) crypto.PrivKey {
	key, _, err := crypto.GenerateKeyPair(kind, 2048)
	return must(key, err)
}

// testHost is a real host that can be cut off from one peer.
type testHost struct {
	*p2p.Host
	unreachable peer.ID
}

func (h testHost) OpenStream(ctx context.Context, p peer.ID, id protocol.ID) (network.Stream, error) {
	if p == h.unreachable {
		return nil, errors.New("no route")
	}
	return h.Host.OpenStream(ctx, p, id)
}

func newHost(t testing.TB, key crypto.PrivKey) *p2p.Host {
	h := must(p2p.New(p2p.Config{Key: key, Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	t.Cleanup(func() { _ = h.Close() })
	return h
}

// node is a machine: its keys and directory outlast its host, whose port
// changes with every start.
type node struct {
	*Ledger
	t           testing.TB
	id          peer.ID
	peerKey     crypto.PrivKey
	cfg         Config
	host        *p2p.Host
	settings    ledgerhook.Settings
	unreachable peer.ID
}

func newNode(t testing.TB, key crypto.PrivKey, settings ledgerhook.Settings) *node {
	n := &node{t: t, id: must(peer.IDFromPrivateKey(key)), peerKey: key, settings: settings}
	n.cfg = Config{
		Dir: t.TempDir(), Genesis: Genesis{Shards: 10},
		Identity: Identity{Name: "test", BLS: chain.NewSecretKey(seed()), Wallet: chain.NewWallet(seed())},
	}
	t.Cleanup(n.shutDown)
	return n
}

func plainNode(t testing.TB) *node { return newNode(t, newKey(crypto.Ed25519), ledgerhook.Settings{}) }

func (n *node) tryStart(ctx context.Context, join ...*node) (err error) {
	n.host = newHost(n.t, n.peerKey)
	n.cfg.Host, n.cfg.Identity.Addrs, n.cfg.Join = testHost{n.host, n.unreachable}, n.host.Addrs, infos(join...)
	if n.Ledger, err = Open(ledgerhook.With(ctx, n.settings), n.cfg); err != nil {
		_ = n.host.Close()
	} else if state := n.state(); len(state.Voters) > 1 {
		n.host.SetMembers(state.Peers()) // as a node does, so that voters that have all moved find each other
	}
	return err
}

func (n *node) boot(join ...*node) *node {
	n.t.Helper()
	ok(n.t, n.tryStart(n.t.Context(), join...))
	return n
}

func (n *node) shutDown() {
	if n.Ledger != nil {
		if err := errors.Join(n.Close(), n.host.Close()); err != nil {
			n.t.Error(err)
		}
	}
}

func (n *node) loseDisk() {
	n.shutDown()
	n.cfg.Dir = n.t.TempDir()
}

// renameLedger stops the node and keeps its ledger under another name, as the advice says.
func (n *node) renameLedger(name string) {
	n.shutDown()
	ok(n.t, os.Rename(filepath.Join(n.cfg.Dir, "ledger.db"), filepath.Join(n.cfg.Dir, name)))
}

func (n *node) swapLedger(name string) {
	n.renameLedger(name + ".other")
	ok(n.t, os.Rename(filepath.Join(n.cfg.Dir, name), filepath.Join(n.cfg.Dir, "ledger.db")))
}

// awaitFork waits until the node has seen a peer on another history.
func (n *node) awaitFork(with *node) {
	n.t.Helper()
	chaintest.Eventually(n.t, func() error {
		if !n.db.IsRival(with.id) {
			return errors.New("the node has not noticed the fork")
		}
		return nil
	})
}

func (n *node) state() *chain.State { return must(n.State(n.t.Context())) }

func (n *node) height() uint64 { return n.db.Tip().Height() }

func (n *node) register() chain.Blob {
	n.t.Helper()
	blob, _, err := n.Account().Register(n.t.Context(), chaintest.Registration(1, 5, true))
	ok(n.t, err)
	return blob
}

// certificate has the nodes confirm a blob object in the current epoch.
func certificate(blob chain.Blob, signers ...*node) chain.Certificate {
	state, signatures := signers[0].state(), map[int]chain.Signature{}
	confirmation := chaintest.Confirmation(state.Epoch, blob)
	for i, member := range state.Current.Members {
		for _, n := range signers {
			if n.id == member.PeerID {
				signatures[i] = n.identity.BLS.Sign(confirmation)
			}
		}
	}
	return must(state.Current.Aggregate(confirmation, signatures))
}

// sees waits until the node's replica has a blob object.
func (n *node) sees(blob chain.Blob) {
	n.t.Helper()
	chaintest.Eventually(n.t, func() error {
		_, err := n.Blob(n.t.Context(), blob.ID)
		return err
	})
}

// settle waits until every node has its address on the ledger, and all hold the same log.
func settle(t testing.TB, nodes ...*node) {
	t.Helper()
	chaintest.Eventually(t, func() error {
		tip := nodes[0].db.Tip()
		for _, n := range nodes {
			if !sameProfile(n.identity.profile(n.id), tip.Profile(n.id)) || tip.NeedsAnnouncement(n.id, n.link.rules) || n.db.Tip().Header.Hash != tip.Header.Hash {
				return fmt.Errorf("%s is at %d of %d, or not announced", n.id, n.height(), tip.Height())
			}
		}
		return nil
	})
}

func infos(nodes ...*node) (all []peer.AddrInfo) {
	for _, n := range nodes {
		all = append(all, peer.AddrInfo{ID: n.id, Addrs: n.host.Addrs()})
	}
	return all
}

// found starts nodes as the first committee; the first is the founder.
func found(t testing.TB, nodes ...*node) {
	t.Helper()
	founder := nodes[0]
	for _, n := range nodes[1:] {
		founder.cfg.Genesis.Members = append(founder.cfg.Genesis.Members, must(NewFounding(n.peerKey, n.cfg.Identity)))
	}
	founder.boot()
	for _, n := range nodes[1:] {
		n.boot(founder)
	}
	settle(t, nodes...)
}

// brisk makes retries come sooner, for tests that wait on them.
var brisk = ledgerhook.Settings{PeerTimeout: 2 * time.Second}

func newNetwork(t testing.TB, size int, settings ledgerhook.Settings) (nodes []*node) {
	t.Helper()
	for range size {
		nodes = append(nodes, newNode(t, newKey(crypto.Ed25519), settings))
	}
	found(t, nodes...)
	return nodes
}

func dial(t testing.TB, unreachable peer.ID, entry *node) *Remote {
	t.Helper()
	r, err := Dial(ledgerhook.With(t.Context(), entry.settings), testHost{newHost(t, nil), unreachable}, infos(entry))
	ok(t, err)
	return r
}

// changeEpoch advances the epoch and has the new committee signal.
func changeEpoch(t testing.TB, nodes ...*node) {
	t.Helper()
	epoch, err := nodes[0].Account().AdvanceEpoch(t.Context())
	ok(t, err)
	for _, n := range nodes {
		if _, member := nodes[0].state().Current.Find(n.id); member {
			ok(t, n.SyncDone(t.Context(), epoch))
		}
	}
}

// watchLog returns a function that waits for a line of the log with all the words.
func watchLog(t *testing.T) func(words ...string) {
	pipe := logging.NewPipeReader(logging.PipeFormat(logging.PlaintextOutput))
	var mu sync.Mutex // guards text
	var text strings.Builder
	var reader sync.WaitGroup
	reader.Go(func() {
		for buf, err := make([]byte, 4096), error(nil); err == nil; {
			var n int
			n, err = pipe.Read(buf)
			mu.Lock()
			text.Write(buf[:n])
			mu.Unlock()
		}
	})
	t.Cleanup(func() { _ = pipe.Close(); reader.Wait() })
	return func(words ...string) {
		t.Helper()
		chaintest.Eventually(t, func() error {
			mu.Lock()
			defer mu.Unlock()
			for line := range strings.Lines(text.String()) {
				missing := ""
				for _, word := range words {
					if !strings.Contains(line, word) {
						missing = cmp.Or(missing, word)
					}
				}
				if missing == "" {
					return nil
				}
			}
			return fmt.Errorf("no line with %q in the log:\n%s", words, text.String())
		})
	}
}
