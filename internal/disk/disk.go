// Package disk holds the calls on files that differ between operating systems, and the meaning of
// their errors. Start with disk_unix.go and disk_windows.go; hints_linux.go has the calls that only
// Linux offers.
package disk

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// MakeDir creates a directory and its missing parents, durably.
func MakeDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := MakeDir(parent); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(parent)
}

// fill writes random bytes to a range of f. Zeros would take no blocks on a file system that compresses.
func fill(f *os.File, from, to int64) error {
	_, err := io.CopyN(io.NewOffsetWriter(f, from), rand.Reader, to-from)
	return err
}
