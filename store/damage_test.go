package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"syscall"
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

func (r *rig) signalled() bool {
	select {
	case <-r.Damage():
		return true
	default:
		return false
	}
}

func TestFlippedBitCostsOneSliver(t *testing.T) {
	finders := map[string]func(*rig, testBlob){
		"read":       func(r *rig, b testBlob) { r.read(b, codec.Primary, allShards) },
		"scrub":      func(r *rig, _ testBlob) { r.scrubAll() },
		"compaction": func(r *rig, _ testBlob) { r.reclaim() },
	}
	for name, find := range finders {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{})
			b, dead := newBlob(0, 800_000), newBlob(1, 900_000) // primary slivers span three pieces
			r.put(b, dead)
			must(t, r.Update(dead.unregister))
			hit := codec.NewShardSet(4)
			flipIn(t, r.fileOf(b), b.slivers(codec.Primary, hit)[100_000:][:16])

			find(r, b)
			same(t, "holding", r.holding(b), Holding{
				Slivers: [2]codec.ShardSet{allShards.Minus(hit), allShards}, Metadata: true, Unreadable: [2]codec.ShardSet{hit},
			})
			same(t, "shards read", r.read(b, codec.Primary, allShards), allShards.Minus(hit))
			same(t, "queued and signalled", r.queued(b) && r.signalled(), true)
			same(t, "damaged slivers", r.usage().Damaged, 1)

			must(t, r.Write(b.writes(allShards)))
			r.wantWhole(b)
			same(t, "live bytes", r.usage().LiveBytes, b.bytes(allShards))
		})
	}
}

func TestDamagedMetadataIsNotHeld(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 100)
	must(t, r.Update(b.register))
	must(t, r.Write([]Write{{ID: b.id, Metadata: b.metadata()}}))
	flipIn(t, r.fileOf(b), b.metadata())
	_, err := r.Metadata(b.id)
	wantError(t, err, ErrNotHeld)
	same(t, "queued and signalled", r.queued(b) && r.signalled(), true)
}

func TestDamagedFileCostsOnlyItself(t *testing.T) {
	everyPage := func(edit func(page []byte)) func(*testing.T, string, string) {
		return func(t *testing.T, path, _ string) {
			editFile(t, path, func(data []byte) {
				for at := 2 * boltfile.PageSize; at < len(data); at += boltfile.PageSize {
					edit(data[at:])
				}
			})
		}
	}
	damages := map[string]func(t *testing.T, path, other string){
		"deleted":   func(t *testing.T, path, _ string) { must(t, os.Remove(path)) },
		"emptied":   func(t *testing.T, path, _ string) { must(t, os.Truncate(path, 0)) },
		"truncated": func(t *testing.T, path, _ string) { must(t, os.Truncate(path, 50_000)) },
		"garbage": func(t *testing.T, path, _ string) {
			editFile(t, path, func(data []byte) { _, _ = rand.NewChaCha8([32]byte{}).Read(data) })
		},
		"another file's bytes": func(t *testing.T, path, other string) {
			data, err := os.ReadFile(other)
			must(t, err)
			must(t, os.WriteFile(path, data, 0o600))
		},
		"page numbers":   everyPage(func(page []byte) { page[0] ^= 1 }),
		"page kinds":     everyPage(func(page []byte) { page[8] ^= 3 }),
		"element counts": everyPage(func(page []byte) { page[11] = 0xff }),
		"overflows":      everyPage(func(page []byte) { page[15] = 0xff }),
	}
	shortening := []string{"deleted", "emptied", "truncated", "another file's bytes"}
	for name, damage := range damages {
		for _, when := range []string{"while written", "while closed"} {
			t.Run(name+" "+when, func(t *testing.T) {
				if runtime.GOOS == "windows" && when == "while written" && slices.Contains(shortening, name) {
					t.Skip("Windows does not let a mapped file be deleted or cut short")
				}
				t.Parallel()
				r := newRig(t, Options{})
				safe, hit, later := newBlob(0, 70_000), newBlob(1, 70_000), newBlob(2, 70_000)
				r.put(safe)
				r.reopen()
				r.put(hit)
				path, other := r.fileOf(hit), r.fileOf(safe)
				if when == "while closed" {
					r.reopen(func() { damage(t, path, other) })
				} else {
					damage(t, path, other)
				}
				r.put(later)
				r.read(hit, codec.Primary, allShards)
				r.scrubAll()
				<-r.Damage()
				same(t, "queued", [3]bool{r.queued(safe), r.queued(hit), r.queued(later)}, [3]bool{false, true, false})
				r.put(hit)
				r.reclaim()
				r.wantWhole(safe, hit, later)
			})
		}
	}
}

func TestMissingFileIsFoundAtOpen(t *testing.T) {
	r := newRig(t, Options{})
	safe, lost := newBlob(0, 5000), blobRange(1, maxListed/2, 10) // more extents than one step takes
	r.put(safe)
	r.reopen()
	var ws []Write
	must(t, r.Update(func(tx *Tx) (err error) {
		for _, b := range lost {
			ws, err = append(ws, b.writes(allShards)...), errors.Join(err, b.register(tx))
		}
		return err
	}))
	must(t, r.Write(ws))
	path := r.fileOf(lost[0])
	r.reopen(func() { must(t, os.Remove(path)) })
	for r.usage().Damaged < int64(2*testShards*len(lost)) {
		<-r.Damage()
	}
	for _, b := range lost {
		same(t, "holding", r.holding(b), allUnreadable)
		same(t, "queued", r.queued(b), true)
	}
	r.wantWhole(safe)
}

func TestMisplacedPiecesAreCaught(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 200_000)
	r.put(b)
	// Swap two whole pieces, each with its key and so its checksum.
	const key, piece = 8, 64<<10 - 32
	var start int64 // of the slivers in their run
	must(t, r.View(func(tx *Tx) error { start = tx.extents(b.id)[0].at.Offset; return nil }))
	stream := append(make([]byte, start), b.slivers(codec.Primary, allShards)...)
	editFile(t, r.fileOf(b), func(data []byte) {
		first := data[bytes.Index(data, stream[piece:][:32])-key:][:key+piece]
		second := data[bytes.Index(data, stream[2*piece:][:32])-key:][:key+piece]
		saved := bytes.Clone(first)
		copy(first, second)
		copy(second, saved)
	})
	same(t, "shards read", r.read(b, codec.Primary, allShards), allShards.Minus(codec.ShardRange(1, 4)))
}

func TestTransientErrorDropsNothing(t *testing.T) {
	r := newRig(t, Options{})
	b, dead := newBlob(0, 5000), newBlob(1, 200_000)
	r.put(b, dead)
	must(t, r.Update(dead.unregister))
	disarm := failpoint.Arm(r.dir, failPayloadOpen, func() error { return syscall.EMFILE })
	_, err := r.Read(b.id, codec.Primary, allShards, make([]byte, 1<<16))
	wantError(t, err, syscall.EMFILE)
	_, err = r.Metadata(b.id)
	wantError(t, err, syscall.EMFILE)
	_, _, err = r.Scrub(ctx, 1<<20)
	wantError(t, err, syscall.EMFILE)
	_, err = r.Reclaim(ctx)
	wantError(t, err, syscall.EMFILE)
	disarm()
	same(t, "queued or signalled", r.queued(b) || r.signalled(), false)
	r.wantWhole(b)
}

func TestDamageIsWithheldWhenItCannotBeRecorded(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 800_000)
	r.put(b)
	hit := codec.NewShardSet(4)
	flipIn(t, r.fileOf(b), b.slivers(codec.Primary, hit)[100_000:][:16])
	disarm := failpoint.Arm(r.dir, failIndexCommit, func() error { return errInjected })
	same(t, "shards read", r.read(b, codec.Primary, allShards), allShards.Minus(hit))
	disarm()
	wantError(t, r.Check(), nil, "checksum")
	r.scrubAll()
	same(t, "queued", r.queued(b), true)
}

func TestScrubResumesAfterRestart(t *testing.T) {
	r := newRig(t, smallFiles)
	r.put(blobRange(0, 6, 20_000)...)
	first, done, err := r.Scrub(ctx, 150_000)
	must(t, err)
	if done || first < 150_000 || first > 250_000 {
		t.Fatalf("the first step checked %d bytes, done %t", first, done)
	}
	r.reopen()
	live := r.usage().LiveBytes
	same(t, "bytes of the first pass", first+r.scrubAll(), live)
	same(t, "bytes of the second pass", r.scrubAll(), live)
}
