//go:build netns && linux

package store

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func mountTmpfs(t *testing.T, size string) string {
	dir := t.TempDir()
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size="+size))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, 0)) })
	return dir
}

// fillDisk takes every byte that is left.
func fillDisk(t *testing.T, dir string) {
	f, err := os.OpenFile(filepath.Join(dir, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, err)
	defer f.Close()
	for err == nil {
		_, err = f.Write(make([]byte, 4096))
	}
	wantError(t, err, syscall.ENOSPC)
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
			dir := mountTmpfs(t, "24m")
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
	dir := mountTmpfs(t, "8m")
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
