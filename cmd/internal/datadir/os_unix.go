//go:build unix

package datadir

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// heldElsewhere reports whether another process has f locked. If not, f is locked until it is closed.
func heldElsewhere(f *os.File, exclusive bool) bool {
	how := unix.LOCK_SH
	if exclusive {
		how = unix.LOCK_EX
	}
	return errors.Is(unix.Flock(int(f.Fd()), how|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// Free returns the bytes that can still be written in the directory.
func (d Dir) Free() (uint64, error) {
	var stat unix.Statfs_t
	err := unix.Statfs(string(d), &stat)
	return stat.Bavail * uint64(stat.Bsize), err
}
