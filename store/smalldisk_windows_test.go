//go:build netns

package store

import (
	"os"
	"testing"
)

// smallDisk returns an empty directory on a file system of 24 MiB, which .ci/platform has mounted.
func smallDisk(t *testing.T) string {
	disk := os.Getenv("WALRUS_TEST_SMALL_DISK")
	if disk == "" {
		t.Fatal("WALRUS_TEST_SMALL_DISK must name a volume of 24 MiB, which the test fills")
	}
	dir, err := os.MkdirTemp(disk, "")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return dir
}
