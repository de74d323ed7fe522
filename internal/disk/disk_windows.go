package disk

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/windows"
)

// Open is os.Open for a file that may be renamed or deleted while it is open, as any may on Unix.
func Open(path string) (*os.File, error) {
	return openShared(path, windows.GENERIC_READ, windows.FILE_ATTRIBUTE_NORMAL)
}

func openShared(path string, access, attributes uint32) (*os.File, error) {
	const shared = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	name, err := windows.UTF16PtrFromString(path)
	var handle windows.Handle
	if err == nil {
		handle, err = windows.CreateFile(name, access, shared, nil, windows.OPEN_EXISTING, attributes, 0)
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(handle), path), nil
}

// MakeSparse asks that the parts of f which were never written take no space. FAT and exFAT cannot
// do that.
func MakeSparse(f *os.File) {
	var returned uint32
	_ = windows.DeviceIoControl(windows.Handle(f.Fd()), windows.FSCTL_SET_SPARSE, nil, 0, nil, 0, &returned, nil)
}

// Unlock does nothing: no child process shares f here, so closing it releases its lock.
func Unlock(*os.File) {}

// Rename is os.Rename, but waits up to two seconds for whoever has one of the files open, such as a
// reader of the old version or a virus scanner.
func Rename(from, to string) error {
	const tries, pause = 100, 20 * time.Millisecond
	err := os.Rename(from, to)
	for i := 0; i < tries && isAny(err, windows.ERROR_ACCESS_DENIED, windows.ERROR_SHARING_VIOLATION); i++ {
		time.Sleep(pause)
		err = os.Rename(from, to)
	}
	return err
}

// Space returns the bytes that this user may still write to the volume of dir,
// and that volume's size.
func Space(dir string) (free, total int64, err error) {
	name, err := windows.UTF16PtrFromString(dir + `\`) // the name of a network share must end so
	if err != nil {
		return 0, 0, err
	}
	var available, size uint64
	if err := windows.GetDiskFreeSpaceEx(name, &available, &size, nil); err != nil {
		return 0, 0, &os.PathError{Op: "GetDiskFreeSpaceEx", Path: dir, Err: err}
	}
	return int64(available), int64(size), nil
}

// SyncDir makes the entries of a directory durable, if its file system can. NTFS can; others, and
// network shares, refuse with errors of their own, so none is reported.
func SyncDir(dir string) error {
	if f, err := openShared(dir, windows.GENERIC_WRITE, windows.FILE_FLAG_BACKUP_SEMANTICS); err == nil {
		_, _ = f.Sync(), f.Close()
	}
	return nil
}

func isAny(err error, codes ...syscall.Errno) bool {
	return slices.ContainsFunc(codes, func(code syscall.Errno) bool { return errors.Is(err, code) })
}

// Windows never returns ENOSPC, EIO or EMFILE. They are listed below so that a failure that a test
// injects means the same on every system.

// IsFull reports whether err says that the disk or the user's quota is full.
func IsFull(err error) bool {
	codes := []syscall.Errno{
		windows.ERROR_DISK_FULL, windows.ERROR_HANDLE_DISK_FULL, windows.ERROR_DISK_QUOTA_EXCEEDED, windows.ERROR_DISK_RESOURCES_EXHAUSTED, syscall.ENOSPC,
	}
	// When bbolt cannot extend a file, it keeps only the error's text.
	named := func(code syscall.Errno) bool { return strings.HasSuffix(err.Error(), ": "+code.Error()) }
	return isAny(err, codes...) || err != nil && slices.ContainsFunc(codes, named)
}

// IsUnreadable reports whether a read failed because the medium has lost the
// bytes, as with a bad sector.
func IsUnreadable(err error) bool {
	return isAny(err, windows.ERROR_CRC, windows.ERROR_SECTOR_NOT_FOUND, windows.ERROR_READ_FAULT, windows.ERROR_IO_DEVICE,
		windows.ERROR_DEVICE_HARDWARE_ERROR, windows.ERROR_DATA_CHECKSUM_ERROR, windows.ERROR_FILE_CORRUPT, syscall.EIO)
}

// IsExhausted reports whether a call failed for want of handles or memory,
// which says nothing about the file.
func IsExhausted(err error) bool {
	return isAny(err, windows.ERROR_TOO_MANY_OPEN_FILES, windows.ERROR_NOT_ENOUGH_MEMORY, windows.ERROR_OUTOFMEMORY,
		windows.ERROR_NO_SYSTEM_RESOURCES, windows.ERROR_WORKING_SET_QUOTA, windows.ERROR_COMMITMENT_LIMIT, syscall.EMFILE)
}
