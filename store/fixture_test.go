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

const fixtureDir = "testdata/v1"

func fixtureBlobs() (pooled, thinned, invalid testBlob) {
	return newBlob(0, 100), newBlob(1, 15_000), newBlob(2, 0)
}

func writeFixture(t *testing.T) {
	r := newRig(t, Options{Owner: "owner"})
	pooled, thinned, invalid := fixtureBlobs()
	r.put(pooled, thinned)
	must(t, r.Update(func(tx *Tx) error {
		return errors.Join(
			tx.PutRef(pooled.id, pooled.layout.Size(), Ref{
				Object: ObjectID{1}, End: 9, Deletable: true, CertifiedEpoch: 2, Event: EventID{[32]byte{3}, 4}, Pool: ObjectID{5},
			}),
			tx.DropShards(thinned.id, codec.ShardRange(0, 3)),
			tx.PutTask(Task{ID: thinned.id, Due: time.Unix(1e9, 8), Attempts: 3, Lost: true}),
			tx.Invalidate(invalid.id, EventID{[32]byte{6}, 7}),
			tx.SetValue("cursor", []byte("42")),
		)
	}))
	r.reopen(func() { must(t, os.CopyFS(fixtureDir, os.DirFS(r.dir))) })
	must(t, os.Remove(filepath.Join(fixtureDir, ballastName)))
}

// TestOpensVersion1 reads a directory that a little-endian machine wrote in
// format 1. Every later version must pass it, with the files as they are.
func TestOpensVersion1(t *testing.T) {
	if _, err := os.Stat(fixtureDir); *recordFixture && errors.Is(err, fs.ErrNotExist) {
		writeFixture(t)
	}
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(fixtureDir)))
	r := newRigIn(t, dir, testShards, Options{Owner: "owner"})
	pooled, thinned, invalid := fixtureBlobs()
	r.wantWhole(pooled)
	same(t, "shards", r.read(thinned, codec.Secondary, allShards), codec.ShardRange(3, testShards))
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
