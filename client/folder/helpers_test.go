package folder_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

// With four shards a pack has at most 384 KiB and a chunk a quarter of that, so small trees span several.
const testShards, onePack = 4, 380 << 10

var kept = folder.StoreOptions{StoreOptions: client.StoreOptions{Keep: true}}

func forEpochs(n uint32) folder.StoreOptions {
	return folder.StoreOptions{StoreOptions: client.StoreOptions{Epochs: n}}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// world is a network of one node, and one account.
type world struct {
	*testing.T
	ctx     context.Context
	host    *p2p.Host
	ledger  *local.Remote
	account *local.Account
	blobs   *client.Client
	// folders has its journals in stateDir.
	folders  *folder.Client
	stateDir string
}

func newWorld(t *testing.T) *world {
	if runtime.GOOS != "linux" {
		t.Skip("the trees have links, and names that are not UTF-8")
	}
	t.Parallel()
	w := &world{T: t, ctx: t.Context(), stateDir: t.TempDir(), host: must(p2p.New(p2p.Config{}))}
	network := must(devnet.Start(w.ctx, devnet.Config{Dir: t.TempDir(), Nodes: 1, Shards: testShards}))
	t.Cleanup(func() { _, _ = w.host.Close(), network.Close() })
	w.ledger = must(local.Dial(w.ctx, w.host, must(p2p.ParsePeers(network.Node(0).Health().Addrs))))
	w.account = w.ledger.Account(network.Node(0).Wallet())
	w.blobs = client.New(protocols.Over(w.host), w.ledger, w.account, client.Options{})
	w.folders = folder.New(w.blobs, w.stateDir)
	return w
}

// hooked returns a client with the same journals that calls before ahead of each transaction. An error from it
// takes the transaction's place.
func (w *world) hooked(before func() error) *folder.Client {
	return folder.New(client.New(protocols.Over(w.host), w.ledger, hookedAccount{w.account, w.account, before}, client.Options{}), w.stateDir)
}

type hookedAccount struct {
	chain.Account
	keeper chain.Keeper
	before func() error
}

func hook[T any](a hookedAccount, call func() (T, chain.Receipt, error)) (result T, _ chain.Receipt, _ error) {
	if err := a.before(); err != nil {
		return result, chain.Receipt{}, err
	}
	return call()
}

func (a hookedAccount) Register(ctx context.Context, r chain.Registration) (chain.Blob, chain.Receipt, error) {
	return hook(a, func() (chain.Blob, chain.Receipt, error) { return a.Account.Register(ctx, r) })
}

func (a hookedAccount) Certify(ctx context.Context, id chain.ObjectID, c chain.Certificate) (chain.Blob, chain.Receipt, error) {
	return hook(a, func() (chain.Blob, chain.Receipt, error) { return a.Account.Certify(ctx, id, c) })
}

func (a hookedAccount) CertifyKept(ctx context.Context, id chain.ObjectID, c chain.Certificate) (chain.Blob, chain.Receipt, error) {
	return hook(a, func() (chain.Blob, chain.Receipt, error) { return a.keeper.CertifyKept(ctx, id, c) })
}

func (a hookedAccount) SetKept(ctx context.Context, id chain.ObjectID, kept bool) (chain.Blob, chain.Receipt, error) {
	return hook(a, func() (chain.Blob, chain.Receipt, error) { return a.keeper.SetKept(ctx, id, kept) })
}

func (a hookedAccount) Extend(ctx context.Context, id chain.ObjectID, epochs uint32) (chain.Blob, chain.Receipt, error) {
	return hook(a, func() (chain.Blob, chain.Receipt, error) { return a.Account.Extend(ctx, id, epochs) })
}

func (a hookedAccount) Delete(ctx context.Context, id chain.ObjectID) (chain.Storage, chain.Receipt, error) {
	return hook(a, func() (chain.Storage, chain.Receipt, error) { return a.Account.Delete(ctx, id) })
}

var errCut = errors.New("cut off by the test")

// cutAt returns a hook that fails the transaction with that number, from 1, and all later ones.
func cutAt(n int) func() error {
	return func() error {
		if n--; n <= 0 {
			return errCut
		}
		return nil
	}
}

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed))).Read(data)
	return data
}

func write(dir, path string, data []byte) {
	path = filepath.Join(dir, path)
	check(os.MkdirAll(filepath.Dir(path), 0o755))
	check(os.WriteFile(path, data, 0o644))
}

// snapshot describes each entry of a tree by all that a folder promises to give back.
func snapshot(dir string) map[string]string {
	entries := map[string]string{}
	check(filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		check(err)
		text := fmt.Sprint(info.Mode().Type(), info.Mode()&0o100, info.ModTime().UnixNano())
		if info.Mode().IsRegular() {
			text += fmt.Sprintf(" %x", sha256.Sum256(must(os.ReadFile(path))))
		} else if info.Mode().Type() == fs.ModeSymlink {
			text += " " + must(os.Readlink(path))
		}
		entries[must(filepath.Rel(dir, path))] = text
		return nil
	}))
	return entries
}

func (w *world) store(dir string, options folder.StoreOptions) *folder.StoreResult {
	w.Helper()
	result, err := w.folders.Store(w.ctx, dir, options)
	if err != nil {
		w.Fatal(err)
	}
	return result
}

func (w *world) open(id codec.BlobID) *folder.Folder { return must(w.folders.Open(w.ctx, id)) }

// gives checks that a version is the tree with that snapshot.
func (w *world) gives(id codec.BlobID, want map[string]string) {
	w.Helper()
	out := filepath.Join(w.TempDir(), "out")
	if result, err := w.open(id).Extract(w.ctx, out, folder.ExtractOptions{}); err != nil {
		w.Fatalf("%v: %+v", err, result)
	}
	w.same(snapshot(out), want)
}

func (w *world) same(got, want map[string]string) {
	w.Helper()
	if maps.Equal(got, want) {
		return
	}
	for _, path := range slices.Concat(slices.Collect(maps.Keys(got)), slices.Collect(maps.Keys(want))) {
		if got[path] != want[path] {
			w.Fatalf("%q is %q, want %q", path, got[path], want[path])
		}
	}
}

func (w *world) objects() []chain.Blob { return must(w.blobs.List(w.ctx, false)) }

func (w *world) object(id codec.BlobID) chain.Blob { return must(w.blobs.Objects(w.ctx, id)).Longest() }

// checkLifetimes checks that every version has all its packs, and that none ends before it.
func (w *world) checkLifetimes() {
	w.Helper()
	for _, v := range must(w.folders.Versions(w.ctx)) {
		if v.Missing+v.Short > 0 {
			w.Fatalf("%s lacks %d packs, and %d end before it", v.ID, v.Missing, v.Short)
		}
		m := w.object(v.ID)
		for _, id := range v.Packs {
			if pack := w.object(id); !pack.Kept && (m.Kept || pack.Storage.End < m.Storage.End) {
				w.Fatalf("the pack %+v ends before its manifest %+v", pack, m)
			}
		}
	}
}

// deleteAll deletes every version, and checks that nothing is left.
func (w *world) deleteAll() {
	w.Helper()
	for _, v := range must(w.folders.Versions(w.ctx)) {
		must(w.folders.Delete(w.ctx, v.ID))
	}
	if left := w.objects(); len(left) > 0 {
		w.Fatalf("no version is left, but these blobs are: %+v", left)
	}
}

func (w *world) put(data []byte) codec.BlobID {
	return must(w.blobs.Store(w.ctx, bytes.NewReader(data), int64(len(data)), client.StoreOptions{Keep: true})).ID
}

// forge stores a manifest that Store would not write.
func (w *world) forge(m *manifest.Manifest) codec.BlobID {
	m.Index()
	return w.put(m.Encode())
}

func (w *world) manifest(id codec.BlobID) *manifest.Manifest {
	var data bytes.Buffer
	check(w.blobs.Read(w.ctx, id, &data))
	return must(manifest.Parse(data.Bytes()))
}

func sum(sizes []int64) (total int) {
	for _, size := range sizes {
		total += int(size)
	}
	return total
}
