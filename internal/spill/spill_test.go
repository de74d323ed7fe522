package spill

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

func names(t *testing.T, dir string) (found []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	if err != nil {
		t.Fatal(err)
	}
	for _, entry := range entries {
		found = append(found, entry.Name())
	}
	return found
}

func TestFilesLeaveNothingBehind(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "not", "yet")
	f, err := Create(dir)
	if err != nil {
		t.Fatal(err)
	}
	if found := names(t, dir); len(found) > 0 && runtime.GOOS != "windows" {
		t.Errorf("an open file has a name: %v", found)
	}
	if err := f.Close(); err != nil || len(names(t, dir)) > 0 {
		t.Errorf("Close = %v, and left %v", err, names(t, dir))
	}
}

func TestSweepRemovesOnlyLeftovers(t *testing.T) {
	dir := t.TempDir()
	err := errors.Join(os.WriteFile(filepath.Join(dir, prefix+"old"), nil, 0o600),
		os.WriteFile(filepath.Join(dir, "precious"), nil, 0o600), Sweep(dir), Sweep(filepath.Join(dir, "absent")))
	if found := names(t, dir); err != nil || len(found) != 1 || found[0] != "precious" {
		t.Errorf("left %v, error %v", found, err)
	}
}

func TestBufferGivesBackWhatWasWritten(t *testing.T) {
	dir, data := t.TempDir(), make([]byte, 5*pageSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	sizes := rapid.OneOf(rapid.IntRange(0, 100), rapid.IntRange(pageSize-1, pageSize+1))
	rapid.Check(t, func(t *rapid.T) {
		limit := int64(sizes.Draw(t, "limit") * rapid.IntRange(1, 4).Draw(t, "times"))
		b, size := NewBuffer(dir, limit), 0
		defer b.Close()
		for _, n := range rapid.SliceOfN(sizes, 0, 3).Draw(t, "writes") {
			if wrote, err := b.Write(data[size:][:n]); wrote != n || err != nil {
				t.Fatalf("Write = %d, %v", wrote, err)
			}
			size += n
		}
		if b.Size() != int64(size) || (b.file != nil) != (b.Size() > limit) {
			t.Fatalf("size %d of %d, spilled %v", b.Size(), size, b.file != nil)
		}
		off := rapid.IntRange(0, size).Draw(t, "offset")
		got := make([]byte, size-off+1)
		if n, err := b.ReadAt(got, int64(off)); !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], data[off:size]) {
			t.Fatalf("ReadAt = %d, %v, or other bytes", n, err)
		}
		if size < 1000 {
			if err := iotest.TestReader(io.NewSectionReader(b, 0, b.Size()), data[:size]); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func TestBufferErrors(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	b := NewBuffer(file, 1)
	if _, err := b.Write([]byte("ab")); err == nil || !strings.Contains(err.Error(), file) {
		t.Errorf("spilling into a file gives %v", err)
	}
	if err := b.Close(); err != nil {
		t.Fatal(err)
	}
	_, writeErr := b.Write(nil)
	if _, err := b.ReadAt(nil, 0); !errors.Is(err, os.ErrClosed) || !errors.Is(writeErr, os.ErrClosed) {
		t.Errorf("after Close: %v, %v", err, writeErr)
	}
}
