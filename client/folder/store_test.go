package folder_test

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
)

func TestStoringAgainUploadsOnlyWhatChanged(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	for i := range 10 {
		write(dir, fmt.Sprint(i), noise(uint64(i), 30000))
	}
	first, before := w.store(dir, forEpochs(2)), w.objects()
	for _, machine := range []*folder.Client{w.folders, folder.New(w.blobs, "")} {
		if again := must(machine.Store(w.ctx, dir, forEpochs(2))); again.ID != first.ID || len(again.Uploaded) > 0 || !slices.Equal(w.objects(), before) {
			t.Fatalf("storing it unchanged gave %+v", again)
		}
	}
	if again := w.store(dir, kept); again.ID != first.ID || !w.object(first.Packs[0]).Kept {
		t.Fatal("storing it unchanged did not keep it")
	}

	// One file changes, but keeps its size and time. Another is renamed.
	was := must(os.Stat(filepath.Join(dir, "0")))
	write(dir, "0", noise(99, 30000))
	check(os.Chtimes(filepath.Join(dir, "0"), time.Time{}, was.ModTime()))
	check(os.Rename(filepath.Join(dir, "1"), filepath.Join(dir, "one")))
	dry := kept
	dry.DryRun, before = true, w.objects()
	planned := w.store(dir, dry)
	if !slices.Equal(w.objects(), before) {
		t.Error("the dry run stored something")
	}
	second := w.store(dir, kept)
	if size := sum(second.Uploaded); size < 30000 || size > 40000 || !slices.Equal(planned.Uploaded, second.Uploaded) || !slices.Contains(second.Packs, first.Packs[0]) {
		t.Errorf("%v were planned, and %v uploaded", planned.Uploaded, second.Uploaded)
	}
	w.gives(second.ID, snapshot(dir))

	for i := 2; i < 9; i++ {
		check(os.Remove(filepath.Join(dir, fmt.Sprint(i))))
	}
	third := w.store(dir, kept)
	if slices.Contains(third.Packs, first.Packs[0]) {
		t.Error("a pack that is mostly dead is still listed")
	}
	must(w.folders.Delete(w.ctx, first.ID))
	must(w.folders.Delete(w.ctx, second.ID))
	w.gives(third.ID, snapshot(dir))

	// A version that has lost a pack is not taken for unchanged.
	must(w.blobs.Delete(w.ctx, must(w.blobs.Objects(w.ctx, third.Packs[0]))))
	if _, err := w.folders.Keep(w.ctx, third.ID); !errors.Is(err, folder.ErrIncomplete) {
		t.Errorf("keeping it gave %v", err)
	}
	w.gives(w.store(dir, kept).ID, snapshot(dir))
}

func TestForgedManifestCannotSpoilTheNextVersion(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "a", noise(1, 100))
	write(dir, "b", noise(2, 100))
	m := w.manifest(w.store(dir, kept).ID)
	a, b := &m.Entries[1].Chunks[0], &m.Entries[2].Chunks[0]
	a.Offset, b.Offset, m.Created = b.Offset, a.Offset, m.Created.Add(time.Hour)
	forged := w.forge(m)
	if result, err := w.open(forged).Extract(w.ctx, t.TempDir(), folder.ExtractOptions{}); !errors.Is(err, folder.ErrIncomplete) || result.Written > 0 {
		t.Errorf("reading it gave %+v, %v", result, err)
	}
	w.gives(must(folder.New(w.blobs, "").Store(w.ctx, dir, kept)).ID, snapshot(dir))
}

func TestFailedFilesAreNamedAndTheRestIsStored(t *testing.T) {
	w, dir, outside := newWorld(t), t.TempDir(), t.TempDir()
	large := noise(1, onePack/2)
	write(dir, "a", large)
	w.store(dir, kept)
	for _, name := range []string{"gone", "good", "linked", "sub/file"} {
		write(dir, name, []byte(name))
	}
	write(outside, "file", []byte("secret"))
	socket := must(net.Listen("unix", filepath.Join(dir, "s")))
	defer socket.Close()

	// The first progress is that of the first chunk of "a", which is stored already.
	options, was := kept, must(os.Stat(filepath.Join(dir, "a")))
	disturb := sync.OnceFunc(func() {
		large[len(large)-1]++
		write(dir, "a", large)
		check(os.Chtimes(filepath.Join(dir, "a"), time.Time{}, was.ModTime()))
		check(errors.Join(os.Remove(filepath.Join(dir, "gone")), os.Remove(filepath.Join(dir, "linked")), os.RemoveAll(filepath.Join(dir, "sub"))))
		check(errors.Join(os.Symlink("good", filepath.Join(dir, "linked")), os.Symlink(outside, filepath.Join(dir, "sub"))))
	})
	options.Progress = func(client.Phase, int64, int64) { disturb() }
	result, err := w.folders.Store(w.ctx, dir, options)
	if !errors.Is(err, folder.ErrIncomplete) {
		t.Fatal(err)
	}
	var failed []string
	for _, p := range result.Failed {
		failed = append(failed, p.Path)
	}
	if !slices.Equal(failed, []string{"a", "gone", "linked", "sub/file"}) || !errors.Is(result.Failed[0].Err, folder.ErrChanged) || len(result.Skipped) != 1 {
		t.Errorf("failed: %v; skipped: %v", result.Failed, result.Skipped)
	}
	if got := w.paths(result); !slices.Equal(got, []string{"good", "sub"}) {
		t.Errorf("it has %q", got)
	}
	w.deleteAll()
}

func (w *world) paths(v *folder.StoreResult) (paths []string) {
	for e := range must(w.open(v.ID).List("", true)) {
		paths = append(paths, e.Path)
	}
	return paths
}

func TestExclude(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	for _, name := range []string{"a.tmp", "build/x", "d/a.tmp", "d/build", "d/top", "d/x", "top", "x"} {
		write(dir, name, nil)
	}
	options := kept
	options.Exclude = []string{"*.tmp", "build/", "/top", "d/x"}
	if got := w.paths(w.store(dir, options)); !slices.Equal(got, []string{"d", "d/build", "d/top", "x"}) {
		t.Errorf("it has %q", got)
	}
	options.Exclude = []string{"["}
	if _, err := w.folders.Store(w.ctx, dir, options); err == nil {
		t.Error("a malformed pattern was taken")
	}
}

func TestEmptyFolder(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	want := snapshot(dir)
	if w.gives(w.store(dir, kept).ID, want); !slices.Equal(slices.Collect(maps.Keys(want)), []string{"."}) || len(w.objects()) != 1 {
		t.Errorf("it took %+v", w.objects())
	}
}
