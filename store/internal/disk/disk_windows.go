package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/windows"
)

// SparseMaps reports whether a file can be mapped past its end without growing.
const SparseMaps = false

// Space returns the bytes that this user may still write to the volume of dir,
// and that volume's size.
func Space(dir string) (free, total int64, err error) {
	name, err := windows.UTF16PtrFromString(dir)
	if err != nil {
		return 0, 0, err
	}
	var available, size uint64
	if err := windows.GetDiskFreeSpaceEx(name, &available, &size, nil); err != nil {
		return 0, 0, &os.PathError{Op: "GetDiskFreeSpaceEx", Path: dir, Err: err}
	}
	return int64(available), int64(size), nil
}

// SyncDir does nothing: Windows cannot flush a directory opened for reading,
// and NTFS journals its entries.
func SyncDir(string) error { return nil }

// IsFull reports whether err says that the disk is full.
func IsFull(err error) bool {
	return errors.Is(err, windows.ERROR_DISK_FULL) || errors.Is(err, windows.ERROR_HANDLE_DISK_FULL)
}

// IsUnreadable reports whether a read failed because the medium has lost the
// bytes, as with a bad sector.
func IsUnreadable(err error) bool { return errors.Is(err, windows.ERROR_CRC) }

// IsExhausted reports whether a call failed for want of handles or memory,
// which says nothing about the file.
func IsExhausted(err error) bool {
	return errors.Is(err, windows.ERROR_TOO_MANY_OPEN_FILES) || errors.Is(err, windows.ERROR_NOT_ENOUGH_MEMORY) ||
		errors.Is(err, windows.ERROR_NO_SYSTEM_RESOURCES)
}
