package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"go.uber.org/goleak"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/boltmap"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(childDirVariable); dir != "" {
		writeUntilKilled(dir)
	}
	if os.Getenv("GOLOG_LOG_LEVEL") == "" {
		logging.SetAllLoggers(logging.LevelFatal)
	}
	goleak.VerifyTestMain(m, goleak.IgnoreCurrent())
}

const testShards = 10

var (
	allShards = codec.ShardRange(0, testShards)
	axes      = []codec.Axis{codec.Primary, codec.Secondary}
	ctx       = context.Background()
)

// reporter is what *testing.T, *testing.B and *rapid.T share.
type reporter interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t reporter, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// testBlob has made-up slivers that differ by blob, axis and shard.
type testBlob struct {
	id     codec.BlobID
	layout codec.Layout
}

func newBlob(n int, size int64) testBlob { return newBlobOn(testShards, n, size) }

func newBlobOn(shards, n int, size int64) testBlob {
	layout, err := codec.NewLayout(shards, size)
	if err != nil {
		panic(err)
	}
	return testBlob{sha256.Sum256(binary.AppendUvarint(nil, uint64(n))), layout}
}

func (b testBlob) slivers(axis codec.Axis, shards codec.ShardSet) []byte {
	unit := b.layout.SliverSize(axis)
	data := make([]byte, unit*shards.Len())
	rest := data
	for shard := range shards.All() {
		seed := b.id
		binary.BigEndian.PutUint32(seed[:], uint32(axis)<<16|uint32(shard))
		_, _ = rand.NewChaCha8(seed).Read(rest[:unit])
		rest = rest[unit:]
	}
	return data
}

func (b testBlob) metadata() []byte { return bytes.Repeat(b.id[:], 20) }

func (b testBlob) writes(shards codec.ShardSet) []Write {
	return []Write{
		{ID: b.id, Metadata: b.metadata(), Axis: codec.Primary, Shards: shards, Data: b.slivers(codec.Primary, shards)},
		{ID: b.id, Axis: codec.Secondary, Shards: shards, Data: b.slivers(codec.Secondary, shards)},
	}
}

// bytes returns the live bytes of writes(shards).
func (b testBlob) bytes(shards codec.ShardSet) int64 {
	return int64(len(b.metadata()) + shards.Len()*(b.layout.SliverSize(codec.Primary)+b.layout.SliverSize(codec.Secondary)))
}

func (b testBlob) register(tx *Tx) error {
	return tx.PutRef(b.id, b.layout.Size(), Ref{Object: ObjectID(b.id), End: 5})
}

func (b testBlob) unregister(tx *Tx) error { return tx.DeleteRef(b.id, ObjectID(b.id)) }

// rig is a bound store that is checked and closed when the test ends.
type rig struct {
	*Store
	t       reporter
	options Options
	shards  int
}

func newRig(t testing.TB, o Options) *rig { return newRigIn(t, t.TempDir(), testShards, o) }

func newRigIn(t testing.TB, dir string, shards int, o Options) *rig {
	t.Helper()
	r := &rig{t: t, options: o, shards: shards}
	r.open(dir)
	t.Cleanup(func() {
		if err := r.Check(); err != nil {
			t.Errorf("final check: %v", err)
		}
		must(t, r.Close())
	})
	return r
}

func (r *rig) open(dir string) {
	r.t.Helper()
	s, err := Open(dir, r.options)
	must(r.t, err)
	r.Store = s
	must(r.t, s.Bind("testnet", r.shards))
}

// reopen closes the store, runs the steps, and opens it again.
func (r *rig) reopen(meanwhile ...func()) {
	r.t.Helper()
	must(r.t, r.Close())
	for _, step := range meanwhile {
		step()
	}
	r.open(r.dir)
}

func (r *rig) put(blobs ...testBlob) {
	r.t.Helper()
	for _, b := range blobs {
		must(r.t, r.Update(b.register))
		must(r.t, r.Write(b.writes(allShards)))
	}
}

// read returns the shards that Read finds, having compared their bytes.
func (r *rig) read(b testBlob, axis codec.Axis, shards codec.ShardSet) codec.ShardSet {
	r.t.Helper()
	buf := make([]byte, shards.Len()*b.layout.SliverSize(axis))
	got, err := r.Read(b.id, axis, shards, buf)
	must(r.t, err)
	if !got.Minus(shards).Empty() || !bytes.HasPrefix(buf, b.slivers(axis, got)) {
		r.t.Fatalf("asked for %s slivers %s of blob %s, and got %s with wrong bytes", axis, shards, b.id, got)
	}
	return got
}

func (r *rig) wantWhole(blobs ...testBlob) {
	r.t.Helper()
	for _, b := range blobs {
		for _, axis := range axes {
			if got := r.read(b, axis, allShards); got != allShards {
				r.t.Fatalf("blob %s has only %s slivers %q", b.id, axis, got)
			}
		}
		if got, err := r.Metadata(b.id); err != nil || !bytes.Equal(got, b.metadata()) {
			r.t.Fatalf("blob %s has %d bytes of wrong metadata: %v", b.id, len(got), err)
		}
	}
}

func (r *rig) holding(b testBlob) (h Holding) {
	r.t.Helper()
	must(r.t, r.View(func(tx *Tx) (err error) { h, err = tx.Holding(b.id); return err }))
	return h
}

func (r *rig) queued(b testBlob) (ok bool) {
	r.t.Helper()
	must(r.t, r.View(func(tx *Tx) (err error) {
		var task Task
		task, ok, err = tx.Task(b.id)
		ok = ok && !task.Due.After(time.Now())
		return err
	}))
	return ok
}

func (r *rig) usage() Usage {
	r.t.Helper()
	u, err := r.Usage()
	must(r.t, err)
	return u
}

func (r *rig) scrubAll() (total int64) {
	r.t.Helper()
	for {
		checked, done, err := r.Scrub(ctx, 1<<20)
		must(r.t, err)
		if total += checked; done {
			return total
		}
	}
}

func (r *rig) reclaim() int64 {
	r.t.Helper()
	freed, err := r.Reclaim(ctx)
	must(r.t, err)
	return freed
}

// fileOf returns the path of the file with a blob's first extent.
func (r *rig) fileOf(b testBlob) (path string) {
	r.t.Helper()
	must(r.t, r.View(func(tx *Tx) error { path = r.path(tx.extents(b.id)[0].file); return nil }))
	return path
}

// wantExactFileBytes allows for padding only in the files that are being written.
func (r *rig) wantExactFileBytes() {
	r.t.Helper()
	want := treeSize(r.t, r.payloadDir()) + treeSize(r.t, filepath.Join(r.dir, indexName))
	for i := range r.lanes {
		if w := r.lanes[i].writer; w != nil && boltmap.Pads {
			want -= stampOf(r.path(fileID(r.lanes[i].file.Load()))).size - w.Size()
		}
	}
	if got := r.usage().FileBytes; got != want {
		r.t.Fatalf("FileBytes is %d, and the files have %d", got, want)
	}
}

func treeSize(t reporter, root string) (total int64) {
	t.Helper()
	walkFiles(t, root, func(info fs.FileInfo) { total += info.Size() })
	return total
}

func walkFiles(t reporter, root string, visit func(fs.FileInfo)) {
	t.Helper()
	must(t, filepath.Walk(root, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			visit(info)
		}
		if os.IsNotExist(err) {
			return nil
		}
		return err
	}))
}

// editFile changes a file's bytes in place.
func editFile(t reporter, path string, edit func([]byte)) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	edit(data)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	_, err = f.Write(data)
	must(t, err)
	must(t, f.Close())
}

// flipIn flips a bit in every copy of needle in a file.
func flipIn(t reporter, path string, needle []byte) {
	t.Helper()
	editFile(t, path, func(data []byte) {
		if !bytes.Contains(data, needle) {
			t.Fatalf("%s does not hold the bytes to damage", path)
		}
		for i := bytes.Index(data, needle); i >= 0; i = bytes.Index(data, needle) {
			data[i] ^= 1
		}
	})
}

func blobRange(first, n int, size int64) []testBlob {
	blobs := make([]testBlob, n)
	for i := range blobs {
		blobs[i] = newBlob(first+i, size)
	}
	return blobs
}
