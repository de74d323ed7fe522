package store

import (
	"errors"
	"math/bits"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrusd/walrusd/internal/boltmap"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// These tests can fail only on some systems. .ci/platform runs them there.

func TestPayloadFilesAreNotLeftPadded(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 260_000) // a little over 1 MiB of slivers, which Windows pads to 2 MiB
	r.put(b)
	crashed := newRigIn(t, copyOf(t, r.dir), testShards, Options{})
	must(t, r.Close())
	for _, dir := range []string{r.payloadDir(), crashed.payloadDir()} {
		if size, live := treeSize(t, dir), b.bytes(allShards); size > live+live/10 {
			t.Errorf("%d bytes take %d in %s", live, size, dir)
		}
	}
	r.reopen()
	r.wantWhole(b)
	crashed.wantWhole(b)
	crashed.wantExactFileBytes()
}

// A node that crashed on Windows leaves these files, and any system may have to read them.
func TestPaddingIsNotTakenForDamage(t *testing.T) {
	r := newRig(t, Options{})
	b := newRealBlob(t, 0, 2000)
	r.storeShards(allShards, b)
	r.reopen(func() {
		dir := copyOf(t, r.dir)
		written, blank := filepath.Join(dir, payloadName, fileID(1).name()), filepath.Join(dir, payloadName, fileID(2).name())
		w, err := payload.Create(blank, 7, 1<<20)
		must(t, err)
		must(t, errors.Join(w.Close(), os.Truncate(blank, 32<<10), os.Truncate(written, 1<<20)))
		flipIn(t, written, b.part(allShards).Metadata) // so that only the index says what the file holds
		salvage(t, dir).want(0, b)
	})
}

func TestAReaderDoesNotHoldUpReclaiming(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 1000)
	r.put(b)
	reader := payload.Open(r.fileOf(b), 0)
	defer reader.Close()
	must(t, r.Update(b.unregister))
	same(t, "bytes are freed", r.reclaim() > 0, true)
}

func TestAnIndexTooLargeFor32BitsIsNotTakenForDamaged(t *testing.T) {
	if bits.UintSize > 32 {
		t.Skip("there is no limit")
	}
	r := newRig(t, Options{})
	b := newBlob(0, 1000)
	r.put(b)
	r.reopen(func() {
		sound := stampOf(r.indexPath()).size
		for _, size := range []int64{boltmap.MaxSize32 + 1, 3 << 30, 4<<30 + sound} {
			must(t, os.Truncate(r.indexPath(), size))
			_, err := Open(r.dir, r.options)
			for _, err := range []error{err, Inspect(r.dir)} {
				wantError(t, err, boltmap.ErrTooLarge, r.indexPath(), "64-bit")
				same(t, "called damaged", errors.Is(err, ErrDamagedIndex), false)
			}
			same(t, "size", stampOf(r.indexPath()).size, size)
		}
		_, err := os.Stat(filepath.Join(r.dir, rebuildName))
		wantError(t, err, os.ErrNotExist)
		must(t, os.Truncate(r.indexPath(), sound))
	})
	same(t, "refs", r.refs(b), []Ref{{Object: ObjectID(b.id), End: 5}})
}

// A devnet has many stores in one process, which may have only 3 GiB of addresses.
func TestManyStoresFitOneProcess(t *testing.T) {
	b := newBlob(0, 1000)
	for range 8 {
		r := newRig(t, Options{})
		r.put(b)
		r.wantWhole(b)
	}
}
