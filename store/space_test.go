package store

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
)

func TestAdmit(t *testing.T) {
	b := newBlob(0, 1000)
	r := newRig(t, Options{Capacity: b.bytes(allShards) + 100, Reserve: -1})
	r.put(b)
	first, err := r.Admit(60)
	must(t, err)
	_, err = r.Admit(41)
	wantError(t, err, ErrCapacity, "41", "60", "--capacity")
	_, err = r.Admit(math.MaxInt64)
	wantError(t, err, ErrCapacity)
	first()
	first()
	_, err = r.Admit(100)
	must(t, err)
	_, err = r.Admit(1)
	wantError(t, err, ErrCapacity)

	_, err = newRig(t, Options{Reserve: 1 << 60}).Admit(1)
	wantError(t, err, ErrDiskFull, "reserved")
	_, err = newRig(t, Options{Reserve: -1}).Admit(math.MaxInt64)
	wantError(t, err, ErrDiskFull)
}

func TestUpdateSpendsBallastOnFullDisk(t *testing.T) {
	r := newRig(t, Options{})
	gone, next := newBlob(0, 1000), newBlob(1, 1000)
	r.put(gone)
	must(t, r.Update(next.register))
	ballast := filepath.Join(r.dir, ballastName)
	runs := 0
	defer failpoint.Arm(r.dir, failIndexCommit, failpoint.Nth(1, syscall.ENOSPC))()
	must(t, r.Update(func(tx *Tx) error { runs++; return gone.unregister(tx) }))
	same(t, "runs", runs, 1)
	same(t, "holding", r.holding(gone), Holding{})
	_, err := os.Stat(ballast)
	wantError(t, err, os.ErrNotExist)

	defer failpoint.Arm(r.dir, failBallast, failpoint.Nth(1, syscall.ENOSPC))()
	wantError(t, r.Write(next.writes(allShards)), ErrDiskFull)
	must(t, r.Write(next.writes(allShards)))
	_, err = os.Stat(ballast)
	must(t, err)
}

// fill stores the same bytes for n blobs, batch at a time, and returns the
// bytes of slivers.
func (r *rig) fill(first, n, batch int, size int64, shards codec.ShardSet, metadata int) (slivers int64) {
	r.t.Helper()
	template := newBlobOn(r.shards, 0, size).writes(shards)
	template[0].Metadata = make([]byte, metadata)
	must(r.t, r.Update(func(tx *Tx) (err error) {
		for i := range n {
			err = errors.Join(err, newBlobOn(r.shards, first+i, size).register(tx))
		}
		return err
	}))
	var ws []Write
	for i := range n {
		for _, w := range template {
			w.ID = newBlobOn(r.shards, first+i, size).id
			ws, slivers = append(ws, w), slivers+int64(len(w.Data))
		}
		if (i+1)%batch == 0 || i == n-1 {
			must(r.t, r.Write(ws))
			ws = ws[:0]
		}
	}
	return slivers
}

func (r *rig) sweep() {
	r.t.Helper()
	const limit = 500
	for n := limit; n == limit; {
		must(r.t, r.Update(func(tx *Tx) (err error) { n, err = tx.Expire(5, limit); return err }))
	}
	r.reclaim()
}

func TestOverheadAndSweep(t *testing.T) {
	for name, c := range map[string]struct{ blobs, batch, shards, metadata int }{
		"10 shards one by one": {200, 1, 10, 5200},
		"10 shards in batches": {200, 50, 10, 5200},
		"all shards":           {3, 1, 1000, 64_032},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRigIn(t, t.TempDir(), 1000, Options{})
			slivers := r.fill(0, c.blobs, c.batch, 1<<20, codec.ShardRange(1000-c.shards, 1000), c.metadata)
			r.wantExactFileBytes()
			full := r.usage().FileBytes
			if ratio := float64(full) / float64(slivers); ratio > 1.15 {
				t.Errorf("the files take %.3f times the sliver bytes", ratio)
			}
			r.sweep()
			r.wantExactFileBytes()
			if left := r.usage().FileBytes; left > full/10 {
				t.Errorf("%d of %d bytes are left after a sweep", left, full)
			}
		})
	}
}

func TestSliverLargerThanAnyBound(t *testing.T) {
	r := newRigIn(t, t.TempDir(), 1000, Options{FileSize: 1 << 20})
	b, shard := newBlobOn(1000, 0, codec.MaxBlobSize(1000)), codec.NewShardSet(999)
	must(t, r.Update(b.register))
	must(t, r.Write([]Write{{ID: b.id, Shards: shard, Data: b.slivers(codec.Primary, shard)}}))
	same(t, "shards", r.read(b, codec.Primary, shard), shard)
}

func TestReclaimGoesOnPastAnError(t *testing.T) {
	r := newRig(t, smallFiles)
	blobs := blobRange(0, 3, 40_000) // a file each
	r.put(blobs...)
	r.reopen() // so that no file is padded
	for _, b := range blobs {
		must(t, r.Update(b.unregister))
	}
	defer failpoint.Arm(r.dir, failPayloadRemove, failpoint.Nth(1, syscall.EIO))()
	before := treeSize(t, r.payloadDir())
	freed, err := r.Reclaim(ctx)
	wantError(t, err, syscall.EIO, r.path(1))
	same(t, "bytes freed", freed, before/3*2)
	same(t, "bytes freed later", r.reclaim(), before/3)
}

func TestIdleMaintenanceWritesNothing(t *testing.T) {
	r := newRig(t, smallFiles)
	r.put(blobRange(0, 4, 20_000)...)
	defer failpoint.Arm(r.dir, failIndexCommit, func() error { return errInjected })()
	same(t, "bytes freed", r.reclaim(), 0)
	must(t, r.Update(func(tx *Tx) error { _, err := tx.Expire(4, 100); return err }))
}
