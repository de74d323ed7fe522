package folder_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
)

func TestExtractOverwritesNothingUnaskedAndFollowsNoLink(t *testing.T) {
	w, dir, out, outside := newWorld(t), t.TempDir(), t.TempDir(), t.TempDir()
	for _, name := range []string{"differs", "inner/file", "isDir", "isLink", "outer/file", "same"} {
		write(dir, name, []byte(name))
	}
	f := w.open(w.store(dir, kept).ID)
	write(outside, "victim", []byte("victim"))
	write(out, "differs", []byte("DIFFERS"))
	write(out, "isDir/mine", []byte("mine"))
	write(out, "same", []byte("same"))
	check(errors.Join(os.Symlink("isDir", filepath.Join(out, "inner")), os.Symlink(outside, filepath.Join(out, "outer")),
		os.Symlink(filepath.Join(outside, "victim"), filepath.Join(out, "isLink"))))
	before, beyond := snapshot(out), snapshot(outside)

	result, err := f.Extract(w.ctx, out, folder.ExtractOptions{})
	if !errors.Is(err, folder.ErrIncomplete) || len(result.Failed) != 5 || result.Present != 1 || !errors.Is(result.Failed[0].Err, folder.ErrExists) {
		t.Fatalf("got %+v, %v", result, err)
	}
	after := snapshot(out)
	after["."] = before["."]
	w.same(after, before)

	result, err = f.Extract(w.ctx, out, folder.ExtractOptions{Overwrite: true})
	if !errors.Is(err, folder.ErrIncomplete) || len(result.Failed) != 1 {
		t.Fatalf("got %+v, %v", result, err)
	}
	want := snapshot(dir)
	want["isDir"], want["isDir/mine"] = before["isDir"], before["isDir/mine"]
	w.same(snapshot(out), want)
	w.same(snapshot(outside), beyond)
}

func TestInterruptedExtractGoesOn(t *testing.T) {
	w, dir, out := newWorld(t), t.TempDir(), t.TempDir()
	write(dir, "a", noise(1, 1000))
	write(dir, "large", noise(2, 2*onePack))
	f := w.open(w.store(dir, kept).ID)
	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	var fetched int64
	_, err := f.Extract(ctx, out, folder.ExtractOptions{Progress: func(_ client.Phase, done, total int64) {
		if fetched = done; done > total/2 {
			cancel()
		}
	}})
	if _, statErr := os.Stat(filepath.Join(out, "large")); !errors.Is(err, context.Canceled) || statErr == nil {
		t.Fatalf("the read ended with %v, and the file that is not whole gives %v", err, statErr)
	}
	if result := must(f.Extract(w.ctx, out, folder.ExtractOptions{})); result.Fetched != f.Size-fetched || result.Present != 1 {
		t.Errorf("after %d of %d bytes it did %+v", fetched, f.Size, result)
	}
	w.same(snapshot(out), snapshot(dir))
}

func TestPartsOfAFolder(t *testing.T) {
	w, dir, large := newWorld(t), t.TempDir(), noise(1, onePack+100000)
	write(dir, "a/b/large", large)
	write(dir, "a/small", []byte("small"))
	write(dir, "z", []byte("z"))
	v := w.store(dir, kept)
	f, out := w.open(v.ID), t.TempDir()
	must(f.Extract(w.ctx, out, folder.ExtractOptions{Path: "a/"}))
	w.same(snapshot(out), snapshot(filepath.Join(dir, "a")))
	out = t.TempDir()
	if result := must(f.Extract(w.ctx, out, folder.ExtractOptions{Path: "a/small"})); result.Fetched != 5 || snapshot(out)["small"] != snapshot(dir)["a/small"] {
		t.Errorf("one file gave %+v and %v", result, snapshot(out))
	}
	if _, err := f.Extract(w.ctx, out, folder.ExtractOptions{Path: "a/../z"}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a path with .. gave %v", err)
	}
	file := must(f.File("a/b/large"))
	for _, r := range [][2]int{{0, len(large)}, {90000, onePack}, {len(large) - 1, 1}, {len(large), 0}} {
		var got bytes.Buffer
		if err := file.ReadRange(w.ctx, &got, int64(r[0]), int64(r[1])); err != nil || !bytes.Equal(got.Bytes(), large[r[0]:][:r[1]]) {
			t.Errorf("the range %v gave %d bytes, %v", r, got.Len(), err)
		}
	}
	if err := file.ReadRange(w.ctx, new(bytes.Buffer), 1, file.Size); !errors.Is(err, client.ErrBadRange) {
		t.Errorf("a range past the end gave %v", err)
	}

	// The loss of a pack costs only the files in it.
	must(w.blobs.Delete(w.ctx, must(w.blobs.Objects(w.ctx, v.Packs[0]))))
	must(w.blobs.Status(w.ctx, v.Packs[0])) // a node catches up with the chain before it answers that
	if result, err := f.Extract(w.ctx, t.TempDir(), folder.ExtractOptions{}); !errors.Is(err, folder.ErrIncomplete) || result.Written != 2 || result.Failed[0].Path != "a/b/large" {
		t.Errorf("without its first pack it gave %+v, %v", result, err)
	}
}

func TestAScatteredFileIsOnlyExtracted(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "a", []byte("x"))
	m := w.manifest(w.store(dir, kept).ID)
	file := &m.Entries[1]
	file.Chunks, file.Size = slices.Repeat(file.Chunks, 4097), 4097
	forged := w.open(w.forge(m))
	if _, err := forged.File("a"); !errors.Is(err, folder.ErrScattered) {
		t.Errorf("opening it gave %v", err)
	}
	if result := must(forged.Extract(w.ctx, t.TempDir(), folder.ExtractOptions{})); result.Fetched != file.Size {
		t.Errorf("extracting it gave %+v", result)
	}
}
