package p2p

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/walrusd/walrusd/internal/disk"
)

// createFile writes a synced file with mode 0600, which readers never see half written. If path
// exists it is left alone and the error matches fs.ErrExist.
func createFile(path string, data []byte) error {
	return publishFile(path, data, func(temp string) error {
		err := os.Link(temp, path)
		if err == nil || errors.Is(err, fs.ErrExist) {
			return err
		}
		// Without hard links, reserve the name with an empty file and rename over that.
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		return errors.Join(f.Close(), disk.Rename(temp, path))
	})
}

// publishFile syncs data to a temporary file beside path, lets publish give it
// its name, and syncs the directory.
func publishFile(path string, data []byte, publish func(temp string) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, tempPrefix(path)+"*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := publish(f.Name()); err != nil {
		return err
	}
	return disk.SyncDir(dir)
}

func tempPrefix(path string) string { return "." + filepath.Base(path) + "." }

// removeUnpublished removes the temporary files of path that a process left when it was killed in publishFile.
// It is only for a file that can be rebuilt and has one writer.
func removeUnpublished(path string) {
	dir := filepath.Dir(path)
	entries, _ := os.ReadDir(dir) // what stays is harmless
	for _, entry := range entries {
		suffix, found := strings.CutPrefix(entry.Name(), tempPrefix(path))
		if _, err := strconv.ParseUint(suffix, 10, 32); found && err == nil {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
}
