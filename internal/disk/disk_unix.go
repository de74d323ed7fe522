//go:build unix

package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// Open is os.Open for a file that may be renamed or deleted while it is open, as any may here.
func Open(path string) (*os.File, error) { return os.Open(path) }

// MakeSparse does nothing: files are sparse here wherever the file system allows.
func MakeSparse(*os.File) {}

// Unlock releases the lock on f. Closing f would not while a child process, between its fork and
// its exec, has a copy of the descriptor.
func Unlock(f *os.File) { _ = unix.Flock(int(f.Fd()), unix.LOCK_UN) }

// Rename is os.Rename. Only on Windows does it do more.
func Rename(from, to string) error { return os.Rename(from, to) }

// Space returns the bytes that an ordinary user may still write to the file
// system of dir, and that file system's size.
func Space(dir string) (free, total int64, err error) {
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil {
		return 0, 0, &os.PathError{Op: "statfs", Path: dir, Err: err}
	}
	unit := blockSize(&st)
	return int64(st.Bavail) * unit, int64(st.Blocks) * unit, nil
}

// SyncDir makes the entries of a directory durable.
func SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// IsFull reports whether err says that the disk or the user's quota is full.
func IsFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// IsUnreadable reports whether a read failed because the medium has lost the
// bytes, as with a bad sector.
func IsUnreadable(err error) bool { return errors.Is(err, unix.EIO) || errors.Is(err, unix.EBADMSG) }

// IsExhausted reports whether a call failed for want of descriptors or memory,
// which says nothing about the file.
func IsExhausted(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM)
}
