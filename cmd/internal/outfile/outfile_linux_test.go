package outfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, path, content string, entries int) {
	t.Helper()
	got, err := os.ReadFile(path)
	listed, listErr := os.ReadDir(filepath.Dir(path))
	check(t, err, listErr)
	if string(got) != content || len(listed) != entries {
		t.Errorf("the file holds %q among %v, want %q among %d", got, listed, content, entries)
	}
}

func TestNothingShowsBeforeCommit(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	check(t, os.WriteFile(path, []byte("old"), 0o600), os.Symlink("file", link))
	for _, commit := range []bool{false, true} {
		f, err := Create(link, 0o666)
		check(t, err)
		_, err = f.WriteString("new")
		check(t, err)
		if f.temp == "" { // the file system has unnamed files, so a kill now leaves nothing
			expect(t, path, "old", 2)
		}
		want := "old"
		if commit {
			want = "new"
			check(t, f.Commit())
		}
		f.Close()
		expect(t, path, want, 2)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the permissions were not kept: %v, %v", info, err)
	}
}

func TestPipesAreWrittenInPlace(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pipe")
	check(t, syscall.Mkfifo(path, 0o600))
	written := make(chan error)
	go func() { written <- Write(path, []byte("through")) }()
	expect(t, path, "through", 1)
	check(t, <-written)
	if info, err := os.Stat(path); err != nil || info.Mode().Type() != fs.ModeNamedPipe {
		t.Errorf("the pipe was replaced: %v, %v", info, err)
	}
}

func TestWriteNewNeverReplaces(t *testing.T) {
	path := filepath.Join(t.TempDir(), "wallet")
	check(t, WriteNew(path, []byte("first")))
	if err := WriteNew(path, []byte("second")); !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
	expect(t, path, "first", 1)
}

func TestAFailedWriteNamesTheFile(t *testing.T) {
	f, err := Create(filepath.Join(t.TempDir(), "letter.txt"), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	f.Close()
	if _, err := f.WriteString("late"); err == nil || !strings.Contains(err.Error(), f.path) && f.temp == "" {
		t.Fatalf("got %v", err)
	}
}
