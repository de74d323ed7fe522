package store

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrusd/walrusd/codec"
)

func TestRefusals(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "data")
	s, err := Open(dir, Options{Owner: "owner"})
	must(t, err)
	same(t, "network", s.Network(), "")
	wantError(t, s.Write([]Write{{}}), nil, "not bound")
	must(t, s.Bind("one", 10))
	_, err = Open(dir, Options{Owner: "owner"})
	wantError(t, err, ErrLocked, dir)
	must(t, s.Close())

	wantRefusal(t, dir, Options{Owner: "other"}, ErrWrongOwner, dir, "peer owner", "peer other")

	s, err = Open(dir, Options{Owner: "owner"})
	must(t, err)
	same(t, "network", s.Network(), "one")
	wantError(t, s.Bind("two", 10), ErrWrongNetwork, dir, "one", "two")
	wantError(t, s.Bind("one", 1000), ErrWrongNetwork, "10 shards", "1000 shards")
	must(t, s.Bind("one", 10))
	must(t, s.Update(func(tx *Tx) error {
		tx.kv.Put(tableMeta, keyVersion, record{}.number(formatVersion+1))
		return nil
	}))
	must(t, s.Close())

	wantRefusal(t, dir, Options{Owner: "owner"}, ErrNewerFormat, dir, "upgrade")
}

// wantRefusal checks that Open fails, twice alike, and leaves the index alone.
func wantRefusal(t *testing.T, dir string, o Options, target error, mentions ...string) {
	t.Helper()
	before, _ := os.ReadFile(filepath.Join(dir, indexName))
	for range 2 {
		_, err := Open(dir, o)
		wantError(t, err, target, mentions...)
	}
	if after, _ := os.ReadFile(filepath.Join(dir, indexName)); !bytes.Equal(before, after) {
		t.Fatal("the refused index was changed")
	}
}

func TestBadWritesStoreNothing(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 1000)
	must(t, r.Update(b.register))
	one := codec.NewShardSet(1)
	sliver := b.slivers(codec.Primary, one)
	for cause, w := range map[string]Write{
		"are not 1 primary": {ID: b.id, Shards: one, Data: sliver[1:]},
		"are not 0 primary": {ID: b.id, Data: sliver},
		"only 10 shards":    {ID: b.id, Shards: codec.NewShardSet(testShards), Data: sliver},
		"no axis 2":         {ID: b.id, Axis: 2, Shards: one, Data: sliver},
		"the limit":         {ID: b.id, Metadata: make([]byte, maxMetadata+1)},
	} {
		wantError(t, r.Write(append(b.writes(allShards), w)), nil, cause)
	}
	same(t, "holding", r.holding(b), Holding{})

	r.put(b)
	_, err := r.Read(b.id, codec.Primary, allShards, sliver)
	wantError(t, err, nil, "buffer")
	_, err = r.Read(b.id, 2, allShards, make([]byte, 1<<16))
	wantError(t, err, nil, "no axis 2")
	wantError(t, r.View(b.unregister), nil, "not writable")
}

func TestTasksMayBeChangedWhileListed(t *testing.T) {
	r := newRig(t, Options{})
	blobs := blobRange(0, 300, 1)
	must(t, r.Update(func(tx *Tx) error {
		for _, b := range blobs {
			must(t, b.register(tx))
			must(t, tx.PutTask(Task{ID: b.id}))
		}
		return nil
	}))
	seen := 0
	must(t, r.Update(func(tx *Tx) error {
		return tx.Tasks(func(task Task) bool { seen++; return tx.DeleteTask(task.ID) == nil })
	}))
	same(t, "tasks seen", seen, len(blobs))
}
