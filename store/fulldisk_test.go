//go:build netns && (linux || windows)

package store

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/walrusd/walrusd/internal/disk"
)

// fillDisk takes every byte that is left.
func fillDisk(t *testing.T, dir string) {
	f, err := os.OpenFile(filepath.Join(dir, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, err)
	defer f.Close()
	for err == nil {
		_, err = f.Write(make([]byte, 4096))
	}
	same(t, "the disk is full", disk.IsFull(err), true)
}

func TestFullDisk(t *testing.T) {
	// In the last two cases no file is wholly dead, and compacting the only one
	// takes more room than the ballast gives.
	for name, c := range map[string]struct {
		size      int64
		keepEvery int
	}{
		"all expire":         {100_000, 0},
		"most are deleted":   {100_000, 3},
		"many small deleted": {5000, 3},
	} {
		t.Run(name, func(t *testing.T) {
			if c.keepEvery > 0 && runtime.GOOS != "linux" {
				t.Skip("this system cannot punch holes")
			}
			dir := smallDisk(t)
			r := newRigIn(t, dir, testShards, Options{})
			var stored, kept []testBlob
			var refused testBlob
			for n := 0; ; n++ {
				refused = newBlob(n, c.size)
				must(t, r.Update(refused.register))
				if err := r.Write(refused.writes(allShards)); err != nil {
					wantError(t, err, ErrDiskFull)
					break
				}
				stored = append(stored, refused)
			}
			fillDisk(t, dir)
			r.reopen()
			_, err := r.Admit(1)
			wantError(t, err, ErrDiskFull)
			wantError(t, r.Write(refused.writes(allShards)), ErrDiskFull)
			r.wantWhole(stored...)

			must(t, r.Update(func(tx *Tx) (err error) {
				for i, b := range stored {
					if c.keepEvery > 0 && i%c.keepEvery == 0 {
						kept = append(kept, b)
					} else {
						err = errors.Join(err, b.unregister(tx))
					}
				}
				return errors.Join(err, tx.SetValue("needs new pages", make([]byte, 100_000)))
			}))
			wantError(t, r.Write(refused.writes(allShards)), ErrDiskFull)
			r.reclaim()
			if free := r.usage().FreeBytes; free < 10<<20 {
				t.Errorf("only %d bytes are free after Reclaim", free)
			}
			r.put(refused)
			r.wantWhole(append(kept, refused)...)
			r.wantExactFileBytes()
			same(t, "damaged slivers", r.usage().Damaged, 0)
		})
	}
}

func TestDiskFillsDuringWrite(t *testing.T) {
	dir := smallDisk(t)
	r := newRigIn(t, dir, testShards, Options{})
	kept, refused := newBlob(0, 100_000), newBlob(1, 100_000)
	r.put(kept)
	must(t, r.Update(refused.register))
	g := newGate(t, r, failPayloadCommit)
	result := make(chan error)
	go func() { result <- r.Write(refused.writes(allShards)) }()
	<-g.reached
	fillDisk(t, dir)
	g.open()
	wantError(t, <-result, ErrDiskFull)
	r.wantWhole(kept)
	r.wantExactFileBytes()
	must(t, os.Remove(filepath.Join(dir, "filler")))
	r.put(refused)
	r.wantWhole(kept, refused)
}

// On Windows the index is extended when it outgrows its map.
func TestFullDiskDoesNotCondemnTheIndex(t *testing.T) {
	dir := smallDisk(t)
	r := newRigIn(t, dir, testShards, Options{})
	b := newBlob(0, 100_000)
	r.put(b)
	r.ballast.drop()
	fillDisk(t, dir)
	grow := func(tx *Tx) error { return tx.SetValue("large", make([]byte, 1<<20)) }
	wantError(t, r.Update(grow), ErrDiskFull)
	r.wantWhole(b)
	r.reopen(func() {
		if s, err := Open(dir, r.options); err == nil {
			must(t, s.Close())
		} else {
			wantError(t, err, ErrDiskFull) // Wine needs room even to set a file's size to what it is
		}
		must(t, os.Remove(filepath.Join(dir, "filler")))
	})
	must(t, r.Update(grow))
	r.reopen()
	same(t, "refs", r.refs(b), []Ref{{Object: ObjectID(b.id), End: 5}})
}
