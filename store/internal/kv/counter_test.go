package kv

import (
	"encoding/binary"
	"hash/fnv"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// bbolt gives a transaction's number as an int, which a busy 32-bit node outgrows.
func TestCommitsGoOnPast32Bits(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	pass := func() error { return nil }
	for _, first := range []uint64{1<<31 - 4, 1<<32 - 4} {
		path := filepath.Join(t.TempDir(), "db")
		update := func(fn func(*Tx)) {
			t.Helper()
			must(Inspect(path, func(*File) error { return nil }))
			db, err := Open(path, Hooks{BeforeCommit: pass, AfterCommit: pass})
			must(err)
			defer db.Close()
			must(db.Update(func(tx *Tx) error { fn(tx); return nil }))
			must(db.View(func(*Tx) error { return nil }))
		}
		update(func(tx *Tx) { tx.Create(table) })

		file, err := os.ReadFile(path)
		must(err)
		for page := range 2 {
			const header, number, checksum = 16, 48, 56
			meta, sum := file[page*boltfile.PageSize+header:], fnv.New64a()
			binary.NativeEndian.PutUint64(meta[number:], first+binary.NativeEndian.Uint64(meta[number:]))
			sum.Write(meta[:checksum])
			binary.NativeEndian.PutUint64(meta[checksum:], sum.Sum64())
		}
		must(os.WriteFile(path, file, 0o600))
		for i := range byte(4) {
			update(func(tx *Tx) {
				if i > 0 && tx.Get(table, []byte{i - 1}) == nil {
					t.Errorf("commit %d from %d on is lost", i, first)
				}
				tx.Put(table, []byte{i}, []byte{i})
			})
		}
	}
}
