package store

import (
	"os"
	"testing"
	"time"

	"github.com/walrusd/walrusd/codec"
)

// TestOpensVersion1 reads a directory that a little-endian machine wrote in
// format 1. Every later version must pass it, with the files as they are.
func TestOpensVersion1(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	r := newRigIn(t, dir, testShards, Options{Owner: "alice"})
	pooled, thinned, invalid := newBlob(0, 100), newBlob(1, 15_000), newBlob(2, 0)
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
		same(t, "task", task, Task{thinned.id, time.Unix(1e9, 8), 3, true})
		same(t, "value", string(tx.Value("cursor")), "42")
		return nil
	}))
}
