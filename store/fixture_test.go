package store

import (
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/walrusd/walrusd/codec"
)

var recordFixture = flag.Bool("record", false, "write the store fixture, if its directory does not exist")

const fixtureV1, fixtureV2 = "testdata/v1", "testdata/v2"

func fixtureBlobs() (pooled, thinned, invalid testBlob) {
	return newBlob(0, 100), newBlob(1, 15_000), newBlob(2, 0)
}

// writeFixture records version 2: the version 1 fixture after its migration, and
// a blob with a run of two pieces, whose first two primary slivers are unreadable.
func writeFixture(t *testing.T) {
	r := newRigIn(t, copyOf(t, fixtureV1), testShards, Options{Owner: "owner"})
	b := fixtureNewcomer()
	r.put(b)
	r.reclaim()
	must(t, r.Update(func(tx *Tx) error {
		e := tx.extents(b.id)[0]
		tx.change(e, e.live, codec.ShardRange(0, 2))
		return errors.Join(tx.PutRef(b.id, b.layout.Size(), Ref{End: UnknownEnd}), tx.PutTask(Task{ID: b.id, Unreadable: true}))
	}))
	r.reopen(func() { must(t, os.CopyFS(fixtureV2, os.DirFS(r.dir))) })
	must(t, os.Remove(filepath.Join(fixtureV2, ballastName)))
}

func fixtureNewcomer() testBlob { return newBlob(3, 17_000) }

func copyOf(t testing.TB, dir string) string {
	copied := t.TempDir()
	must(t, os.CopyFS(copied, os.DirFS(dir)))
	return copied
}

// TestOpensVersion2 is TestOpensVersion1 for format 2, with and without the index.
func TestOpensVersion2(t *testing.T) {
	if _, err := os.Stat(fixtureV2); *recordFixture && errors.Is(err, fs.ErrNotExist) {
		writeFixture(t)
	}
	r := newRigIn(t, copyOf(t, fixtureV2), testShards, Options{Owner: "owner"})
	wantVersion1(r)
	b := fixtureNewcomer()
	r.wantWhole(b)
	same(t, "refs", r.refs(b), []Ref{setAside, {Object: ObjectID(b.id), End: 5}})
	same(t, "the task's mark", r.task(b).Unreadable, true)

	dir := copyOf(t, fixtureV2)
	must(t, os.Remove(filepath.Join(dir, indexName)))
	r = newRigIn(t, dir, testShards, Options{Owner: "owner"})
	wantVersion1Bytes(r)
	r.wantWhole(b)
}

// TestOpensVersion1 reads a directory that a little-endian machine wrote in
// format 1. Every later version must pass it, with the files as they are.
func TestOpensVersion1(t *testing.T) {
	wantVersion1(newRigIn(t, copyOf(t, fixtureV1), testShards, Options{Owner: "owner"}))
}

func wantVersion1Bytes(r *rig) {
	r.t.Helper()
	pooled, thinned, _ := fixtureBlobs()
	r.wantWhole(pooled)
	same(r.t, "shards", r.read(thinned, codec.Secondary, allShards), codec.ShardRange(3, testShards))
}

func wantVersion1(r *rig) {
	t := r.t
	t.Helper()
	wantVersion1Bytes(r)
	pooled, thinned, invalid := fixtureBlobs()
	must(t, r.View(func(tx *Tx) error {
		refs, _ := tx.Refs(pooled.id)
		same(t, "refs", refs, []Ref{
			{Object: ObjectID{1}, End: 9, Deletable: true, CertifiedEpoch: 2, Event: EventID{[32]byte{3}, 4}, Pool: ObjectID{5}},
			{Object: ObjectID(pooled.id), End: 5},
		})
		blob, _, _ := tx.Blob(invalid.id)
		same(t, "blob", blob, Blob{ID: invalid.id, Invalid: &EventID{[32]byte{6}, 7}})
		task, _, _ := tx.Task(thinned.id)
		same(t, "task", task, Task{ID: thinned.id, Due: time.Unix(1e9, 8), Attempts: 3, Lost: true})
		same(t, "value", string(tx.Value("cursor")), "42")
		return nil
	}))
}
