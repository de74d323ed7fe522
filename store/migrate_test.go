package store

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

var fixtureV1File = filepath.Join(fixtureV1, payloadName, fileID(1).name())

// wantMigrated checks that the version 1 fixture no longer needs its index.
func wantMigrated(r *rig) {
	r.t.Helper()
	wantVersion1Bytes(r)
	r.reclaim()
	same(r.t, "the payload file", readFile(r.t, r.defaultPath(1)), readFile(r.t, fixtureV1File))
	r.reopen(r.loseIndex)
	wantVersion1Bytes(r)
	wantEmptied(r)
}

func wantEmptied(r *rig) {
	r.t.Helper()
	must(r.t, r.Update(func(tx *Tx) error { _, err := tx.Expire(UnknownEnd, 99); return err }))
	r.reclaim()
	same(r.t, "payload bytes left", treeSize(r.t, r.payloadDir()), 0)
}

func TestMigrationSurvivesACrashAtEachStep(t *testing.T) {
	for _, point := range []failpoint.Name{failIndexCommit, failIndexSync, failContentsWrite, failContentsWritten} {
		eachCrash(t, fixtureV1, owned, point, func(r *rig) { wantVersion1(r); wantMigrated(r) })
	}
	halfWritten := copyOf(t, fixtureV1)
	must(t, os.WriteFile(filepath.Join(halfWritten, payloadName, "0000000001.toc.new"), []byte("walrusd"), 0o600))
	wantMigrated(newRigIn(t, halfWritten, testShards, owned))
}

func TestMigrationDoesNotHoldUpTheStart(t *testing.T) {
	dir := copyOf(t, fixtureV1)
	g := newGate(t, &rig{Store: &Store{dir: dir}}, failContentsWrite)
	r := newRigIn(t, dir, testShards, owned)
	<-g.reached
	wantVersion1(r)
	g.open()
	wantMigrated(r)
}

func TestAFullDiskIsFreedBeforeItIsMigrated(t *testing.T) {
	dir := copyOf(t, fixtureV1)
	defer failpoint.Arm(dir, failContentsWrite, func() error { return syscall.ENOSPC })()
	r := newRigIn(t, dir, testShards, owned)
	wantVersion1(r)
	wantEmptied(r)
}

func TestMigrationWaitsForAMissingFile(t *testing.T) {
	dir := copyOf(t, fixtureV1)
	back := outages["folder renamed"](&rig{Store: &Store{dir: dir}, t: t})
	r := newRigIn(t, dir, testShards, owned)
	r.reclaim()
	// Damage to the index must wait too, since nothing else describes the file.
	must(t, r.askForRebuild())
	r.reopen(func() { wantError(t, Inspect(dir), ErrDamagedIndex, "used as it is") })
	back()
	wantMigrated(r)
}

func TestMigrationDescribesADamagedFile(t *testing.T) {
	dir := copyOf(t, fixtureV1)
	path := filepath.Join(dir, payloadName, fileID(1).name())
	editFile(t, path, func(data []byte) { clear(data) })
	r := newRigIn(t, dir, testShards, owned)
	r.reclaim()
	r.scrubAll()
	r.reopen(r.loseIndex, func() {
		editFile(t, path, func(data []byte) { copy(data, readFile(t, fixtureV1File)) })
		editFile(t, contentsPath(path), func(data []byte) { clear(data[:boltfile.PageSize]) })
	})
	wantMigrated(r)
}

func TestVersion1WithoutItsIndexIsRefused(t *testing.T) {
	for name, damage := range indexDamages {
		t.Run(name, func(t *testing.T) {
			dir := copyOf(t, fixtureV1)
			damage(t, filepath.Join(dir, indexName))
			wantUnchanged(t, dir, func() {
				wantRefusal(t, dir, owned, ErrDamagedIndex, "Keep the directory as it is", "backup")
				wantError(t, Inspect(dir), ErrDamagedIndex, "cannot be rebuilt")
			})
		})
	}
}

func TestAVersion1FileThatIsAheadOfItsIndexIsKept(t *testing.T) {
	dir := copyOf(t, fixtureV1)
	path := filepath.Join(dir, payloadName, fileID(1).name())
	must(t, os.Truncate(path, stampOf(path).size+8*boltfile.PageSize))
	r := newRigIn(t, dir, testShards, owned)
	wantVersion1(r)
	for range 2 {
		must(t, r.Update(func(tx *Tx) error { _, err := tx.Expire(UnknownEnd, 99); return err }))
		r.reclaim()
		_, err := os.Stat(path)
		must(t, err)
		r.reopen(r.loseIndex)
	}
}
