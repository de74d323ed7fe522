// Package spill keeps bytes that do not fit in memory in temporary files that cannot outlive the
// process. Start with [Buffer], or [Create] for a plain file.
package spill

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const prefix = "walrus-spill-"

// File is an open temporary file. The system frees it when it is closed or the
// process ends, however it ends.
type File struct{ *os.File }

// Create returns an empty temporary file on the file system of dir, which it
// makes if need be. An empty dir means the system's temporary directory.
func Create(dir string) (*File, error) {
	dir = orDefault(dir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the directory for temporary files: %w", err)
	}
	f, err := create(filepath.Join(dir, prefix+rand.Text()))
	if err != nil {
		return nil, fmt.Errorf("create a temporary file in %s, which must be writable: %w", dir, err)
	}
	return &File{f}, nil
}

// Sweep removes what a crash in the middle of Create, or a power cut, left in
// dir. It does no harm to files that are in use.
func Sweep(dir string) error {
	dir = orDefault(dir)
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	errs := []error{err}
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), prefix) || !entry.Type().IsRegular() {
			continue
		}
		// A refusal means another user's file or, on Windows, a live one.
		err := os.Remove(filepath.Join(dir, entry.Name()))
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func orDefault(dir string) string { return cmp.Or(dir, os.TempDir()) }
