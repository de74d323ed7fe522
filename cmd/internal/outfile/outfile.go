// Package outfile writes files that appear whole and synced, or not at all. Start with Create.
package outfile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walrusd/walrusd/internal/disk"
)

// File is output on its way to a path. Call Commit to put it there, and Close
// in any case.
type File struct {
	*os.File
	// path is empty for a stream, which is written in place.
	path string
	// temp is the file's name until Commit, if it has one.
	temp string
}

// Create starts a file that will replace path. A file that is there keeps its
// permissions; a new one gets perm, less the umask. A device or a pipe cannot be
// replaced, and is written to directly.
func Create(path string, perm fs.FileMode) (*File, error) {
	old, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && path != "" && !os.IsPathSeparator(path[len(path)-1]):
	case err != nil:
		return nil, err
	case old.IsDir():
		return nil, fmt.Errorf("%s is a directory; name a file in it", path)
	case !old.Mode().IsRegular():
		stream, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return nil, err
		}
		return &File{File: stream}, nil
	}
	f := &File{path: followLinks(path)}
	if f.File, err = createUnnamed(f.path, perm); err != nil {
		f.temp = f.tempName()
		if f.File, err = os.OpenFile(f.temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm); err != nil {
			return nil, fmt.Errorf("cannot create %s: %w", path, errors.Unwrap(err))
		}
	}
	if old != nil {
		_ = f.Chmod(old.Mode().Perm()) // some file systems have no permissions
	}
	return f, nil
}

// followLinks returns the file that a write to path would reach, existing or not.
func followLinks(path string) string {
	const maxLinks = 40
	for range maxLinks {
		dir, name := filepath.Split(path)
		if resolved, err := filepath.EvalSymlinks(dir + "."); err == nil {
			path = filepath.Join(resolved, name)
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Dir(path) + string(filepath.Separator) + target
		}
		path = target
	}
	return path
}

func (f *File) tempName() string {
	return filepath.Join(filepath.Dir(f.path), ".walrus-"+rand.Text()[:12]+".part")
}

// Commit syncs the file and gives it its name.
func (f *File) Commit() error {
	if f.path == "" {
		return f.File.Close()
	}
	if err := f.Sync(); err != nil {
		return err
	}
	if f.temp == "" {
		if err := link(f.File, f.path); err == nil {
			return syncDir(f.path)
		}
		// The link fails if path exists, so link to a temporary name and rename that.
		f.temp = f.tempName()
		if err := link(f.File, f.temp); err != nil {
			return err
		}
	}
	if err := f.File.Close(); err != nil {
		return err
	}
	if err := disk.Rename(f.temp, f.path); err != nil {
		return err
	}
	f.temp = ""
	return syncDir(f.path)
}

// Close discards the file, unless it was committed.
func (f *File) Close() {
	_ = f.File.Close()
	if f.temp != "" {
		_ = os.Remove(f.temp)
	}
}

func syncDir(path string) error {
	err := disk.SyncDir(filepath.Dir(path))
	if errors.Is(err, fs.ErrPermission) {
		return nil // a directory that can be written but not read cannot be synced
	}
	return err
}

// Write replaces path with data. A new file is readable only by its owner.
func Write(path string, data []byte) error {
	f, err := Create(path, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.Write(data); err != nil {
		return err
	}
	return f.Commit()
}

// WriteNew is Write for a file that must never be replaced. If path exists, the
// error matches fs.ErrExist.
func WriteNew(path string, data []byte) error {
	temp := (&File{path: path}).tempName()
	if err := Write(temp, data); err != nil {
		return err
	}
	defer os.Remove(temp)
	if err := os.Link(temp, path); err != nil {
		// Some file systems have no hard links: claim the name, then fill it.
		claim, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		if err := errors.Join(claim.Close(), disk.Rename(temp, path)); err != nil {
			return err
		}
	}
	return syncDir(path)
}
