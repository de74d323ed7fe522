package datadir

import (
	"errors"
	"os"

	"golang.org/x/sys/windows"
)

// heldElsewhere reports whether another process has f locked. If not, f is locked until it is closed.
func heldElsewhere(f *os.File, exclusive bool) bool {
	flags := uint32(windows.LOCKFILE_FAIL_IMMEDIATELY)
	if exclusive {
		flags |= windows.LOCKFILE_EXCLUSIVE_LOCK
	}
	err := windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, new(windows.Overlapped))
	return errors.Is(err, windows.ERROR_LOCK_VIOLATION)
}

// Free returns the bytes that can still be written in the directory.
func (d Dir) Free() (free uint64, err error) {
	path, err := windows.UTF16PtrFromString(string(d))
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(path, &free, nil, nil)
	}
	return free, err
}
