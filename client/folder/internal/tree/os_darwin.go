package tree

import (
	"io/fs"
	"os"
	"syscall"
)

// changeTime moves on with every write, even if the writer sets the modification time back.
func changeTime(info fs.FileInfo) int64 { return info.Sys().(*syscall.Stat_t).Ctimespec.Nano() }

// syncFile hands a file to the disk. It does not wait for the disk's cache, which syncAll empties once for all.
func syncFile(f *os.File) error { return syscall.Fsync(int(f.Fd())) }

func syncAll(dir *os.Root) error {
	f, err := dir.Open(".")
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}
