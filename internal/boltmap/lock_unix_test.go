//go:build unix

package boltmap

import (
	"path/filepath"
	"syscall"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"
)

// A child process has a copy of every descriptor until its exec has closed them.
func TestACopyOfTheDescriptorDoesNotKeepTheLock(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	for _, readOnly := range []bool{false, true, false} {
		db, err := Open(path, bolt.Options{ReadOnly: readOnly, Timeout: time.Nanosecond})
		must(t, err)
		child, err := syscall.Dup(int(db.File.Fd()))
		must(t, err)
		defer syscall.Close(child)
		must(t, db.Close())
	}
}
