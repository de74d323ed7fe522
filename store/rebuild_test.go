package store

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/payload"
)

var (
	owned    = Options{Owner: "owner"}
	setAside = Ref{End: UnknownEnd}
)

func (r *rig) refs(b testBlob) (refs []Ref) {
	r.t.Helper()
	must(r.t, r.View(func(tx *Tx) (err error) { refs, err = tx.Refs(b.id); return err }))
	return refs
}

func (r *rig) indexPath() string { return filepath.Join(r.dir, indexName) }

func (r *rig) loseIndex() { must(r.t, os.Remove(r.indexPath())) }

func readFile(t reporter, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

// tree returns the bytes of every file under a directory.
func tree(t reporter, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(readFile(t, path))
		}
		return err
	}))
	return files
}

func wantUnchanged(t reporter, dir string, do func()) {
	t.Helper()
	before := tree(t, dir)
	do()
	if after := tree(t, dir); len(after) != len(before) {
		t.Fatalf("there were %d files, and are %d", len(before), len(after))
	} else {
		for path := range before {
			same(t, path+" is unchanged", before[path] == after[path], true)
		}
	}
}

var indexDamages = map[string]func(t reporter, path string){
	"deleted":   func(t reporter, path string) { must(t, os.Remove(path)) },
	"emptied":   func(t reporter, path string) { must(t, os.Truncate(path, 0)) },
	"100 bytes": func(t reporter, path string) { must(t, os.Truncate(path, 100)) },
	"one page":  func(t reporter, path string) { must(t, os.Truncate(path, boltfile.PageSize)) },
	"two pages": func(t reporter, path string) { must(t, os.Truncate(path, 2*boltfile.PageSize)) },
	"truncated": func(t reporter, path string) { must(t, os.Truncate(path, 3*boltfile.PageSize+1)) },
	"zeroed":    func(t reporter, path string) { editFile(t, path, func(data []byte) { clear(data) }) },
	"garbage after the meta pages": func(t reporter, path string) {
		editFile(t, path, func(data []byte) { _, _ = rand.NewChaCha8([32]byte{}).Read(data[2*boltfile.PageSize:]) })
	},
	"flipped owner": func(t reporter, path string) { flipIn(t, path, []byte("owner")) },
}

func TestDamagedIndexIsRebuilt(t *testing.T) {
	for name, damage := range indexDamages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, Options{Owner: "owner", FileSize: 256 << 10})
			blobs := []testBlob{newBlob(0, 0), newBlob(1, 1000), newBlob(2, 200_000)}
			r.put(blobs...)
			must(t, r.Update(func(tx *Tx) error { return tx.SetValue("cursor", []byte("7")) }))
			live := r.usage().LiveBytes
			r.reopen(func() {
				must(t, Inspect(r.dir))
				damage(t, r.indexPath())
				damaged, _ := os.ReadFile(r.indexPath())
				wantUnchanged(t, r.dir, func() {
					wantError(t, Inspect(r.dir), ErrDamagedIndex, r.indexPath(), "the next start rebuilds")
					wantRefusal(t, r.dir, Options{Owner: "other"}, ErrWrongOwner, "peer owner")
				})
				s, err := Open(r.dir, r.options)
				must(t, err)
				same(t, "network", s.Network(), "testnet")
				wantError(t, s.Bind("new", testShards), ErrWrongNetwork)
				wantError(t, Inspect(r.dir), ErrLocked)
				must(t, s.Close())
				must(t, Inspect(r.dir))
				kept, _ := os.ReadFile(filepath.Join(r.dir, "index-damaged-1.db"))
				same(t, "the damaged file is kept", bytes.Equal(kept, damaged), true)
			})
			r.reclaim()
			r.wantWhole(blobs...)
			r.wantExactFileBytes()
			same(t, "live bytes", r.usage().LiveBytes, live)
			for _, b := range blobs {
				same(t, "refs", r.refs(b), []Ref{setAside})
			}
			must(t, r.View(func(tx *Tx) error {
				same(t, "no values or tasks", tx.Value("cursor") == nil && tx.TaskCount() == 0, true)
				return nil
			}))
			wantSurvivors(r, blobs)
		})
	}
}

func TestRebuildSurvivesACrashAtEachStep(t *testing.T) {
	r := newRig(t, smallFiles)
	blobs := blobRange(0, 4, 20_000)
	r.put(blobs...)
	var damaged string
	r.reopen(func() { damaged = copyOf(t, r.dir) })
	indexDamages["truncated"](t, filepath.Join(damaged, indexName))
	for _, point := range []failpoint.Name{failIndexRenamed, failAdopt, failIndexCommit} {
		eachCrash(t, damaged, smallFiles, point, func(r *rig) { wantSurvivors(r, blobs) })
	}
}

// eachCrash starts on a copy of dir, and checks both what a crash at each passage
// of a point would leave, and what a failure there does.
func eachCrash(t *testing.T, dir string, o Options, point failpoint.Name, check func(*rig)) {
	for n, reached := 1, true; reached; n++ {
		dir, image := copyOf(t, dir), ""
		fail := failpoint.Nth(n, errInjected)
		disarm := failpoint.Arm(dir, point, func() error {
			err := fail()
			if err != nil {
				image = copyOf(t, dir)
			}
			return err
		})
		if s, err := Open(dir, o); err == nil {
			_, _ = s.Reclaim(ctx) // waits for the work that a start leaves to the background
			must(t, s.Close())
		} else {
			wantError(t, err, errInjected)
		}
		disarm()
		if reached = image != ""; reached {
			check(newRigIn(t, image, testShards, o))
			check(newRigIn(t, dir, testShards, o))
		} else if n == 1 {
			t.Fatalf("%s is never passed", point)
		}
	}
}

func TestDamageMetWhileRunningLeadsToARebuild(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 1000)
	r.put(b)
	must(t, r.Update(func(tx *Tx) error { return tx.SetValue("cursor", []byte("position 41")) }))
	sound := readFile(t, r.indexPath())
	flipIn(t, r.indexPath(), []byte("position 41"))
	err := r.View(func(tx *Tx) error { same(t, "value", tx.Value("cursor"), nil); return nil })
	wantError(t, err, ErrDamagedIndex, "restart the node", "rebuilds")
	// The start goes by that, even if it sees no damage itself.
	r.reopen(func() { must(t, os.WriteFile(r.indexPath(), sound, 0o600)) })
	same(t, "refs", r.refs(b), []Ref{setAside})
	must(t, r.Update(b.register))
	r.reopen()
	same(t, "refs after another start", len(r.refs(b)), 2)
	r.wantWhole(b)
}

func TestNoRebuildWithoutTheFiles(t *testing.T) {
	r := newRig(t, owned)
	b := newBlob(0, 1000)
	r.put(b)
	r.reopen(func() {
		back := outages["folder renamed"](r)
		wantError(t, Inspect(r.dir), nil, "missing", fileID(1).name(), "put them back")
		indexDamages["truncated"](t, r.indexPath())
		wantUnchanged(t, r.dir, func() {
			wantRefusal(t, r.dir, owned, ErrDamagedIndex, "put them back")
			wantError(t, Inspect(r.dir), ErrDamagedIndex, "put them back")
		})
		back()
	})
	r.wantWhole(b)
}

func TestNoRebuildForAClosedIndex(t *testing.T) {
	r := newRig(t, owned)
	b := newBlob(0, 1000)
	r.put(b)
	r.reopen(func() {
		must(t, os.Chmod(r.indexPath(), 0))
		if f, err := os.Open(r.indexPath()); err == nil {
			must(t, f.Close()) // root may open anything
		} else {
			wantRefusal(t, r.dir, owned, fs.ErrPermission)
		}
		must(t, os.Chmod(r.indexPath(), 0o600))
	})
	same(t, "refs", r.refs(b), []Ref{{Object: ObjectID(b.id), End: 5}})
}

func TestNewerPayloadIsRefused(t *testing.T) {
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, payloadName), 0o700))
	w, err := payload.Create(filepath.Join(dir, payloadName, fileID(1).name()), 7, 1<<20)
	must(t, err)
	_, err = w.Append(record{}.number(formatVersion+1), [][]byte{{1}})
	must(t, errors.Join(err, w.Close()))
	wantUnchanged(t, dir, func() {
		wantRefusal(t, dir, owned, ErrNewerFormat, "upgrade")
		wantError(t, Inspect(dir), ErrNewerFormat)
	})
}

// TestADamagedPageCostsOnlyWhatIsNearIt rebuilds with each page of a file lost in turn.
func TestADamagedPageCostsOnlyWhatIsNearIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{})
	small, batch := blobRange(0, 2, 100), blobRange(2, 24, 5000)
	r.put(small[0])
	var ws []Write
	for _, b := range batch { // one run of three leaves
		must(t, r.Update(b.register))
		ws = append(ws, b.writes(allShards)...)
	}
	must(t, r.Write(ws))
	r.put(small[1])
	total, sound := r.usage().LiveBytes, readFile(t, r.fileOf(small[0]))
	pages := len(sound) / boltfile.PageSize
	for page := range pages {
		image := bytes.Clone(sound)
		at := image[page*boltfile.PageSize:][:boltfile.PageSize]
		header := page < 2 || at[0] == byte(page) && at[1] == 0 && at[2] == 0 && at[3] == 0
		near := int64(payload.PieceSize)
		if header && at[8] == 2 { // a leaf
			near *= 4
		} else if header { // a meta page, a branch or the free list
			near = 0
		} else if page%16 != 0 && page < pages-8 {
			continue // these are all alike
		}
		clear(at)
		dir := t.TempDir()
		must(t, os.Mkdir(filepath.Join(dir, payloadName), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, payloadName, fileID(1).name()), image, 0o600))
		rebuilt := newRigIn(t, dir, testShards, Options{})
		rebuilt.scrubAll()
		if near == payload.PieceSize {
			near *= 2 // a page may straddle two pieces
		}
		if lost := total - rebuilt.usage().LiveBytes; lost > near+near/16 {
			t.Errorf("page %d of %d costs %d bytes", page, pages, lost)
		}
		for _, b := range batch {
			rebuilt.read(b, codec.Primary, allShards)
		}
	}
}

func TestAHollowedFileStillDescribesItself(t *testing.T) {
	r := newRig(t, Options{})
	before, kept, after := newBlob(0, 200_000), newBlob(1, 10_000), newBlob(2, 200_000)
	var ws []Write
	for _, b := range []testBlob{before, kept, after} {
		must(t, r.Update(b.register))
		ws = append(ws, b.writes(allShards)...)
	}
	must(t, r.Write(ws))
	must(t, r.Update(func(tx *Tx) error { return errors.Join(before.unregister(tx), after.unregister(tx)) }))
	r.stopWriting(1)
	if err := r.punchHoles(1, []string{r.defaultPath(1)}); errors.Is(err, errors.ErrUnsupported) {
		t.Skip("this system cannot punch holes")
	} else {
		must(t, err)
	}
	r.reopen(r.loseIndex)
	r.wantWhole(kept)
	same(t, "the hollowed slivers are not held", r.holding(before).Slivers[codec.Secondary].Len() < testShards, true)
}

// A spoiled byte stands in for a read that fails for a while.
func TestARunWhoseNoteDidNotReadDuringARebuildIsAdoptedLater(t *testing.T) {
	r := newRig(t, Options{})
	first, second := newBlob(0, 10_000), newBlob(1, 10_000)
	r.put(first)
	r.put(second)
	path, spoiled := r.fileOf(second), second.id
	spoiled[0] ^= 1
	r.reopen(r.loseIndex, func() { flipIn(t, path, second.id[:]) })
	r.wantWhole(first)
	same(t, "holding", r.holding(second), Holding{})

	flipIn(t, path, spoiled[:])
	r.reclaim()
	r.wantWhole(first, second)
}

func TestRebuildTakesTheCopyThatReads(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 800_000)
	r.put(b)
	first, hit := r.fileOf(b), codec.NewShardSet(4)
	needle := b.slivers(codec.Primary, hit)[100_000:][:16]
	flipIn(t, first, needle)
	r.scrubAll()
	must(t, r.Write(b.writes(hit))) // to a second file
	must(t, r.Write([]Write{{ID: b.id, Metadata: b.metadata()[:100]}}))
	r.reopen(r.loseIndex)
	same(t, "holding", r.holding(b), allHeld)
	r.wantWhole(b) // with the larger metadata

	// Now the older copy is the good one.
	r.reopen(r.loseIndex, func() {
		flipIn(t, first, append([]byte{needle[0] ^ 1}, needle[1:]...))
		flipIn(t, r.defaultPath(2), needle)
	})
	same(t, "holding", r.holding(b), allHeld)
	r.wantWhole(b)
}

// FuzzIndex overwrites part of an index and cuts it short. Inspect then passes
// it or calls it damaged.
func FuzzIndex(f *testing.F) {
	dir := copyOf(f, fixtureV2)
	sound := readFile(f, filepath.Join(dir, indexName))
	for page := range len(sound) / boltfile.PageSize {
		for _, offset := range []uint16{8, 10, 12, 20, 24, 28} {
			f.Add(uint8(page), offset, []byte{0xff, 1}, uint16(0))
		}
	}
	f.Fuzz(func(t *testing.T, page uint8, offset uint16, patch []byte, cut uint16) {
		image := bytes.Clone(sound)
		copy(image[(int(page)*boltfile.PageSize+int(offset))%len(image):], patch)
		must(t, os.WriteFile(filepath.Join(dir, indexName), image[:max(len(image)-int(cut), 0)], 0o600))
		if err := Inspect(dir); err != nil {
			wantError(t, err, ErrDamagedIndex)
		}
	})
}
