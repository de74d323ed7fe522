//go:build netns

package store

import (
	"syscall"
	"testing"
)

// smallDisk returns an empty directory on a file system of 24 MiB.
func smallDisk(t *testing.T) string {
	dir := t.TempDir()
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=24m"))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, 0)) })
	return dir
}
