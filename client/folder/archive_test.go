package folder_test

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/walrusd/walrusd/client/folder"
)

// archiveOf writes the entries in the reverse of a manifest's order, so each folder follows its contents.
func archiveOf(dir string) *bytes.Reader {
	var paths []string
	check(filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		paths = append(paths, path)
		return err
	}))
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, path := range slices.Backward(paths) {
		target, _ := os.Readlink(path)
		header := must(tar.FileInfoHeader(must(os.Lstat(path)), target))
		header.Name, header.Format = "./"+must(filepath.Rel(dir, path)), tar.FormatPAX
		if check(w.WriteHeader(header)); header.Typeflag == tar.TypeReg {
			must(w.Write(must(os.ReadFile(path))))
		}
	}
	check(w.Close())
	return bytes.NewReader(out.Bytes())
}

func TestArchiveGivesTheSameFolderAsItsTree(t *testing.T) {
	w := newWorld(t)
	dir := filepath.Join(t.TempDir(), "photos")
	write(dir, "a/b/large", noise(1, onePack+1000))
	write(dir, "a.txt", []byte("sorts between a and a/b as a path"))
	write(dir, "naïve <b>", nil)
	check(errors.Join(os.Mkdir(filepath.Join(dir, "empty"), 0o700), os.Symlink("../outside", filepath.Join(dir, "link"))))
	archive := archiveOf(dir)
	first := must(w.folders.StoreArchive(w.ctx, "photos", archive, archive.Size(), kept))
	w.gives(first.ID, snapshot(dir))
	if again := w.store(dir, kept); !again.Unchanged || again.ID != first.ID {
		t.Errorf("the tree itself is another version: %+v", again)
	}
	for _, name := range []string{"", "..", "a/b"} {
		if _, err := w.folders.StoreArchive(w.ctx, name, archive, archive.Size(), kept); !errors.Is(err, folder.ErrBadArchive) {
			t.Errorf("the name %q gave %v", name, err)
		}
	}

	// A store that is cancelled before any of its transactions leaves nothing, and takes nothing from the first version.
	write(dir, "new", noise(2, onePack+1000))
	archive, before := archiveOf(dir), len(w.objects())
	for cut := 1; ; cut++ {
		ctx, cancel := context.WithCancel(w.ctx)
		left := cut
		second, err := w.hooked(func() error {
			if left--; left == 0 {
				cancel()
				return context.Canceled
			}
			return nil
		}).StoreArchive(ctx, "photos", archive, archive.Size(), kept)
		cancel()
		w.checkLifetimes()
		if err == nil && cut > 4 {
			w.gives(second.ID, snapshot(dir))
			break
		} else if now := len(w.objects()); err == nil || now != before {
			t.Fatalf("cancelled at transaction %d, the store gave %v and left %d objects in place of %d", cut, err, now, before)
		}
	}
	w.deleteAll()
}
