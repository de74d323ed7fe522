package node_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/multiformats/go-multiaddr"
	bolt "go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
)

var record = flag.Bool("record", false, "write the data directory fixture, if it does not exist")

const (
	fixtureDir    = "testdata/v1"
	fixtureShards = 4
	fixtureText   = "This blob was stored in version 1 of the data directory.\n"
)

// startAlone runs the fixture's node in dir. Its first epoch lasts a century.
func startAlone(ctx context.Context, t *testing.T, dir string) *node.Node {
	t.Helper()
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{1}, 32)))
	check(t, err)
	config := node.Config{Key: key, Dir: dir, Name: "fixture"}
	config.Genesis = local.Genesis{Shards: fixtureShards, EpochDuration: 100 * 365 * 24 * time.Hour}
	config.P2P.Listen = []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}
	one := must(node.Start(config))(t)
	t.Cleanup(func() { check(t, one.Close()) })
	check(t, one.Ready(ctx))
	return one
}

func storeAlone(ctx context.Context, t *testing.T, one *node.Node, data []byte) blob {
	t.Helper()
	return blob{must(one.Client().Store(ctx, bytes.NewReader(data), int64(len(data)), client.StoreOptions{Epochs: 1}))(t), data}
}

func writeFixture(ctx context.Context, t *testing.T) {
	dir := t.TempDir()
	one := startAlone(ctx, t, dir)
	b := storeAlone(ctx, t, one, []byte(fixtureText))
	check(t, readBack(ctx, one.Client(), b))
	check(t, one.Close())
	for _, filler := range []string{"ballast", "ledger.reserve", "tmp"} {
		check(t, os.RemoveAll(filepath.Join(dir, filler)))
	}
	trimUnusedPages(t, filepath.Join(dir, "ledger.db"))
	check(t, os.CopyFS(fixtureDir, os.DirFS(dir)))
}

// trimUnusedPages cuts off the room that bbolt has set aside for growth.
func trimUnusedPages(t *testing.T, path string) {
	db := must(bolt.Open(path, 0o600, &bolt.Options{ReadOnly: true}))(t)
	var used int64
	err := db.View(func(tx *bolt.Tx) error { used = tx.Size(); return nil })
	check(t, errors.Join(err, db.Close()))
	check(t, os.Truncate(path, used))
}

// The fixture is a founder's data directory, as a little-endian machine wrote it
// in the first release. Every later version must pass, with the files as they are.
func TestANodeResumesFromAVersion1Directory(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if _, err := os.Stat(fixtureDir); *record && errors.Is(err, fs.ErrNotExist) {
		writeFixture(ctx, t)
	}
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(fixtureDir)))
	one := startAlone(ctx, t, dir)
	if one.Founded() {
		t.Fatal("the node founded a new network")
	}

	data := []byte(fixtureText)
	layout := must(codec.NewLayout(fixtureShards, int64(len(data))))(t)
	id := must(codec.ComputeMetadata(ctx, bytes.NewReader(data), layout, codec.Options{}))(t).ID()
	check(t, readBack(ctx, one.Client(), blob{&client.StoreResult{ID: id}, data}))
	check(t, readBack(ctx, one.Client(), storeAlone(ctx, t, one, content(1, 1000))))
	if h := one.Health(); h.Epoch != 1 || h.Blobs != 2 || h.Healing.DamagedSlivers != 0 || h.Chain.Error != "" {
		t.Fatalf("health is %+v", h)
	}
	check(t, one.Store().Check())
}
