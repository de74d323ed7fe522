package disk

import (
	"bytes"
	"compress/flate"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAnOpenFileCanBeDeleted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte("bytes"), 0o600))
	f, err := Open(path)
	must(t, err)
	defer f.Close()
	must(t, os.Remove(path))
	if data, err := io.ReadAll(f); string(data) != "bytes" {
		t.Errorf("read %q: %v", data, err)
	}
}

func TestRenameOutwaitsAReader(t *testing.T) {
	dir := t.TempDir()
	from, to := filepath.Join(dir, "new"), filepath.Join(dir, "file")
	must(t, os.WriteFile(from, []byte("new"), 0o600))
	must(t, os.WriteFile(to, []byte("old"), 0o600))
	reader, err := os.Open(to)
	must(t, err)
	defer reader.Close()
	time.AfterFunc(50*time.Millisecond, func() { _ = reader.Close() })
	must(t, Rename(from, to))
	must(t, SyncDir(dir))
	if data, err := os.ReadFile(to); string(data) != "new" {
		t.Errorf("read %q: %v", data, err)
	}
}

func TestFillCannotBeCompressedAway(t *testing.T) {
	const from, to = 1000, 100_000
	f, err := os.Create(filepath.Join(t.TempDir(), "file"))
	must(t, err)
	defer f.Close()
	must(t, fill(f, from, to))
	var packed bytes.Buffer
	w, err := flate.NewWriter(&packed, flate.BestSpeed)
	must(t, err)
	size, err := io.Copy(w, io.NewSectionReader(f, 0, 2*to))
	must(t, err)
	must(t, w.Close())
	if size != to || packed.Len() < to-from {
		t.Errorf("the file has %d bytes, and %d when compressed", size, packed.Len())
	}
}
