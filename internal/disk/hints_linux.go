package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func blockSize(st *unix.Statfs_t) int64 { return int64(st.Frsize) } //nolint:unconvert // 32 bits on some platforms

// Allocate gives a range of f real blocks, growing the file to hold it.
func Allocate(f *os.File, from, to int64) error {
	err := unix.Fallocate(int(f.Fd()), 0, from, to-from)
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINTR) {
		return fill(f, from, to)
	}
	return err
}

// Punch returns the blocks inside a range of f to the file system. The range
// then reads as zeros.
func Punch(f *os.File, from, to int64) error {
	return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, from, to-from)
}

// Prefetch starts reading a range of f into the page cache.
func Prefetch(f *os.File, from, to int64) {
	_ = unix.Fadvise(int(f.Fd()), from, to-from, unix.FADV_WILLNEED) // only a hint
}

// Evict takes a synced range of f out of the page cache.
func Evict(f *os.File, from, to int64) {
	_ = unix.Fadvise(int(f.Fd()), from, to-from, unix.FADV_DONTNEED) // only a hint
}
