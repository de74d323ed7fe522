package store

import (
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
)

var (
	allHeld       = Holding{Slivers: [2]codec.ShardSet{allShards, allShards}, Metadata: true}
	allUnreadable = Holding{Unreadable: [2]codec.ShardSet{allShards, allShards}, UnreadableMetadata: true}
)

// outages make every read of a store fail until they are ended.
var outages = map[string]func(r *rig) (end func()){
	"folder renamed": func(r *rig) func() {
		must(r.t, os.Rename(r.payloadDir(), r.payloadDir()+".away"))
		return func() { must(r.t, os.Rename(r.payloadDir()+".away", r.payloadDir())) }
	},
	"EIO": func(r *rig) func() {
		return failpoint.Arm(r.dir, failPayloadRead, func() error { return syscall.EIO })
	},
}

func (r *rig) wantNothingRead(b testBlob) {
	r.t.Helper()
	for _, axis := range axes {
		same(r.t, "shards read", r.read(b, axis, allShards), codec.ShardSet{})
	}
	_, err := r.Metadata(b.id)
	wantError(r.t, err, ErrNotHeld)
	same(r.t, "holding", r.holding(b), allUnreadable)
}

func (r *rig) task(b testBlob) (task Task) {
	r.t.Helper()
	must(r.t, r.View(func(tx *Tx) (err error) { task, _, err = tx.Task(b.id); return err }))
	return task
}

// awaitHeld waits, without reading, until the store holds all of a blob.
func (r *rig) awaitHeld(b testBlob) {
	r.t.Helper()
	for deadline := time.After(time.Minute); r.holding(b) != allHeld; {
		select {
		case <-r.Damage():
		case <-deadline:
			r.t.Fatalf("the store holds %+v", r.holding(b))
		}
	}
}

func TestOutageLosesNothing(t *testing.T) {
	finders := map[string]func(*rig, testBlob){
		"read":    func(r *rig, b testBlob) { r.wantWhole(b) },
		"scrub":   func(r *rig, _ testBlob) { r.scrubAll() },
		"waiting": (*rig).awaitHeld,
		"restart": func(r *rig, b testBlob) { r.reopen(); r.awaitHeld(b) },
	}
	for outage, begin := range outages {
		for finder, find := range finders {
			t.Run(outage+"/"+finder, func(t *testing.T) {
				t.Parallel()
				r := newRig(t, Options{})
				b, dead := newBlob(0, 5000), newBlob(1, 200_000)
				r.put(b, dead)
				must(t, r.Update(dead.unregister))
				end := begin(r)
				r.wantNothingRead(b)
				same(t, "queued and signalled", r.queued(b) && r.signalled(), true)
				same(t, "bytes freed", r.reclaim(), 0)
				r.reopen()
				same(t, "bytes freed after a restart", r.reclaim(), 0)
				u := r.usage()
				same(t, "live and unreadable bytes", [2]int64{u.LiveBytes, u.UnreadableBytes}, [2]int64{0, b.bytes(allShards)})

				// Failing again changes nothing.
				later := Task{ID: b.id, Due: time.Unix(4e9, 0), Attempts: 7, Unreadable: true}
				must(t, r.Update(func(tx *Tx) error { return tx.PutTask(later) }))
				var commits atomic.Int64
				disarm := failpoint.Arm(r.dir, failIndexCommit, func() error { commits.Add(1); return nil })
				r.wantNothingRead(b)
				r.scrubAll()
				disarm()
				same(t, "commits", commits.Load(), 0)
				same(t, "task", r.task(b), later)

				end()
				find(r, b)
				same(t, "holding", r.holding(b), allHeld)
				same(t, "due, with its attempts", r.queued(b) && r.task(b).Attempts == 7, true)
				same(t, "the dead bytes are freed", r.reclaim() > 0, true)
				r.wantWhole(b)
			})
		}
	}
}

func TestReplacementFitsAFullCapacity(t *testing.T) {
	b := newBlob(0, 5000)
	r := newRig(t, Options{Capacity: b.bytes(allShards), Reserve: -1})
	r.put(b)
	old := r.fileOf(b)
	flipIn(t, old, b.metadata())
	r.wantNothingRead(b)
	release, err := r.Admit(b.bytes(allShards))
	must(t, err)
	defer release()

	some := codec.ShardRange(0, 9)
	must(t, r.Write(b.writes(some)))
	rest := allShards.Minus(some)
	same(t, "holding", r.holding(b), Holding{Slivers: [2]codec.ShardSet{some, some}, Metadata: true, Unreadable: [2]codec.ShardSet{rest, rest}})
	same(t, "bytes freed", r.reclaim(), 0)

	must(t, r.Update(func(tx *Tx) error { return tx.DropShards(b.id, rest) }))
	same(t, "unreadable bytes", r.usage().UnreadableBytes, 0)
	r.reclaim()
	_, err = os.Stat(old)
	wantError(t, err, os.ErrNotExist)
}

func TestAFileThatVanishesIsNoticedWithoutARead(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 10_000)
	r.put(b)
	r.stopWriting(1) // Windows would not let it be moved
	must(t, os.Rename(r.fileOf(b), filepath.Join(t.TempDir(), "away")))
	r.reclaim()
	same(t, "the unreadable slivers", r.holding(b).Unreadable[codec.Primary], allShards)
}

func TestFilesThatComeBackToANewIndexCollideWithNoNewFile(t *testing.T) {
	r := newRig(t, Options{})
	older, newer := newBlob(0, 10_000), newBlob(1, 10_000)
	r.put(older)
	path, away := r.fileOf(older), filepath.Join(t.TempDir(), "away")
	r.reopen(r.loseIndex, func() { must(t, os.Rename(path, away)) })
	r.put(newer)
	must(t, os.Rename(away, path))
	r.reclaim()
	r.wantWhole(older, newer)
}
