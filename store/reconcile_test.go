package store

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/codec"
)

// backUpIndex copies the index of the running store, and returns the step that restores it.
func (r *rig) backUpIndex() (restore func()) {
	backup := readFile(r.t, r.indexPath())
	return func() { must(r.t, os.WriteFile(r.indexPath(), backup, 0o600)) }
}

func TestAnOlderIndexLosesNothing(t *testing.T) {
	r := newRig(t, Options{})
	deleted, moved, sameFile, laterFile := newBlob(0, 200_000), newBlob(1, 1000), newBlob(2, 1000), newBlob(3, 1000)
	r.put(deleted, moved)
	r.reopen()
	r.put(deleted)
	gone := newBlob(4, 1000)
	r.put(gone)
	must(t, r.Update(gone.unregister)) // the backup takes the second file for dead
	restore := r.backUpIndex()
	r.put(sameFile)
	must(t, r.Update(deleted.unregister))
	r.reclaim() // compacts the first file
	r.reopen()
	r.put(laterFile)

	r.reopen(restore)
	r.reclaim()
	r.wantWhole(moved, sameFile, laterFile)
	same(t, "refs of a new blob", r.refs(sameFile), []Ref{setAside})
	same(t, "refs of a known blob", r.refs(moved), []Ref{setAside, {Object: ObjectID(moved.id), End: 5}})
	same(t, "refs of a blob that the backup knew to be deleted", r.refs(gone), nil)
}

func TestABackupBetweenTwoCommitsLosesNothing(t *testing.T) {
	r := newRig(t, Options{})
	first, second := newBlob(0, 1000), newBlob(1, 1000)
	must(t, r.Update(first.register))
	drafts, err := r.draft(first.writes(allShards))
	must(t, err)
	runs, err := r.appendDrafts(&r.lanes[laneSmall], drafts)
	r.put(second) // the later run is indexed first
	restore := r.backUpIndex()
	must(t, r.indexRuns(runs, err, func(tx *Tx) { tx.indexDrafts(drafts) }))
	r.reopen(restore)
	r.wantWhole(first, second)
}

func TestADeadFileThatHasGrownIsNotDeleted(t *testing.T) {
	r := newRig(t, Options{})
	dead, later := newBlob(0, 1000), newBlob(1, 1000)
	r.put(dead)
	must(t, r.Update(dead.unregister))
	backup := copyOf(t, r.dir)
	r.put(later)

	restored := newRigIn(t, backup, testShards, Options{})
	must(t, restored.Check()) // the start is over
	must(t, os.WriteFile(restored.defaultPath(1), readFile(t, r.defaultPath(1)), 0o600))
	restored.reclaim()
	restored.wantWhole(later)
}

func TestAFileThatIsStillBeingCopiedIsAwaited(t *testing.T) {
	source, r := newRig(t, Options{}), newRig(t, Options{})
	twice, last := newBlob(0, 100_000), newBlob(1, 50_000)
	source.put(twice, last)
	r.put(twice)
	source.stopWriting(1) // so that it is not padded
	data := readFile(t, source.defaultPath(1))
	must(t, os.WriteFile(r.defaultPath(9), data[:len(data)/2], 0o600))
	r.reclaim()
	must(t, r.Update(func(tx *Tx) error { _, err := tx.Expire(UnknownEnd, 9); return err }))
	r.reclaim()
	same(t, "size", stampOf(r.defaultPath(9)).size, int64(len(data)/2))
	must(t, os.WriteFile(r.defaultPath(9), data, 0o600))
	r.reclaim()
	r.wantWhole(last)
}

func TestOtherFilesAreLeftAlone(t *testing.T) {
	strangers := map[string]func(t *testing.T) string{
		"another owner": func(t *testing.T) string {
			r := newRig(t, Options{Owner: "other"})
			r.put(newBlob(7, 1000))
			return r.defaultPath(1)
		},
		"another network": func(t *testing.T) string {
			r := newRigIn(t, t.TempDir(), 11, owned)
			r.fill(7, 1, 1, 10, allShards, 1)
			return r.defaultPath(1)
		},
		"version 1": func(*testing.T) string { return filepath.Join(fixtureV1, payloadName, fileID(1).name()) },
	}
	for name, stranger := range strangers {
		t.Run(name, func(t *testing.T) {
			data := readFile(t, stranger(t))
			r := newRig(t, owned)
			dead, kept := newBlob(0, 1000), newBlob(1, 100_000)
			r.put(dead)
			must(t, r.Update(dead.unregister))
			// One takes the name of a dead file, and one has a name of its own.
			r.reopen(func() {
				must(t, errors.Join(os.WriteFile(r.defaultPath(1), data, 0o600), os.WriteFile(r.defaultPath(2), data, 0o600)))
			})
			r.put(kept)
			r.reclaim()
			r.reopen(r.loseIndex)
			r.reclaim()
			r.wantWhole(kept)
			same(t, "blobs", r.usage().Blobs, 1)
			same(t, "their bytes", [][]byte{readFile(t, r.defaultPath(1)), readFile(t, r.defaultPath(2))}, [][]byte{data, data})
		})
	}
}

func TestTheFolderComesBackAfterWrites(t *testing.T) {
	returns := map[string]func(t *testing.T, folder, away string){
		"moved into the new one": func(t *testing.T, folder, away string) {
			must(t, os.Rename(away, filepath.Join(folder, filepath.Base(away))))
		},
		"mounted over the new one": func(t *testing.T, folder, away string) {
			must(t, errors.Join(os.Rename(folder, filepath.Join(t.TempDir(), "hidden")), os.Rename(away, folder)))
		},
	}
	for name, comeBack := range returns {
		for _, when := range []string{"running", "stopped", "stopped, without the index"} {
			t.Run(name+"/"+when, func(t *testing.T) {
				t.Parallel()
				r := newRig(t, Options{})
				healed, old, meanwhile, later := newBlob(0, 5000), newBlob(1, 5000), newBlob(2, 5000), newBlob(3, 5000)
				r.put(healed)
				r.reopen()
				r.put(old)
				away := r.payloadDir() + ".away"
				must(t, os.Rename(r.payloadDir(), away))
				r.wantNothingRead(healed)
				r.wantNothingRead(old)
				r.put(healed, meanwhile)
				r.reclaim()

				back := func() { comeBack(t, r.payloadDir(), away) }
				switch when {
				case "running":
					back()
				case "stopped":
					r.reopen(back)
				default:
					r.reopen(back, r.loseIndex)
				}
				r.awaitHeld(old)
				r.put(later)
				r.reclaim()
				blobs := []testBlob{healed, old, meanwhile, later}
				r.wantWhole(blobs...)
				r.reopen()
				r.reclaim()
				r.wantWhole(blobs...)

				must(t, r.Update(func(tx *Tx) error { _, err := tx.Expire(UnknownEnd, 99); return err }))
				r.reclaim()
				files, err := listFiles(r.dir)
				must(t, err)
				same(t, "files left", files, filePaths{})
			})
		}
	}
}

func TestAdoptingRacesWritesAndReads(t *testing.T) {
	source, r := newRig(t, smallFiles), newRig(t, smallFiles)
	blobs := blobRange(0, 8, 15_000)
	source.put(blobs...)
	r.put(blobs[0])
	for id := range fileID(3) {
		must(t, os.WriteFile(r.defaultPath(100+id), readFile(t, source.defaultPath(1+id)), 0o600))
	}
	var calls errgroup.Group
	calls.Go(func() error { _, err := r.Reclaim(ctx); return err })
	for _, b := range blobs[4:] {
		calls.Go(func() error { return errors.Join(r.Update(b.register), r.Write(b.writes(allShards))) })
		same(t, "shards read", r.read(blobs[0], codec.Primary, allShards), allShards)
	}
	must(t, calls.Wait())
	r.wantWhole(blobs...)
}
