package boltmap

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(db *DB, name string, size int) error {
	return db.Commit(func() error {
		return db.Update(func(tx *bolt.Tx) error {
			b, err := tx.CreateBucket([]byte(name))
			if err != nil {
				return err
			}
			return b.Put([]byte(name), make([]byte, size))
		})
	})
}

func TestAFileStopsAtItsLimit(t *testing.T) {
	const limit = 1 << 20
	path := filepath.Join(t.TempDir(), "db")
	db, err := open(path, 0, limit, bolt.Options{InitialMmapSize: 1 << 30})
	must(t, err)
	defer db.Close()
	db.AllocSize = 64 << 10
	must(t, put(db, "fits", limit/2))
	if err := put(db, "does not fit", limit/2); !errors.Is(err, ErrTooLarge) || !strings.Contains(err.Error(), "64-bit") {
		t.Fatalf("a commit past the limit gave %v", err)
	}
	must(t, put(db, "small", 100))
	must(t, db.View(func(tx *bolt.Tx) error {
		if len(tx.Bucket([]byte("fits")).Get([]byte("fits"))) != limit/2 || tx.Bucket([]byte("does not fit")) != nil {
			t.Error("the refused commit has changed the file")
		}
		return nil
	}))
	must(t, db.Close())

	before, err := os.ReadFile(path)
	must(t, err)
	for _, readOnly := range []bool{false, true} {
		if _, err := open(path, 0, limit/2, bolt.Options{ReadOnly: readOnly}); !errors.Is(err, ErrTooLarge) || errors.Is(err, ErrMalformed) {
			t.Errorf("a file above the limit gave %v", err)
		}
	}
	if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
		t.Error("the refused file has changed")
	}
}

func TestOnlyContentsAreMalformed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	if _, err := Open(path, bolt.Options{ReadOnly: true}); !errors.Is(err, os.ErrNotExist) || errors.Is(err, ErrMalformed) {
		t.Errorf("a missing file gave %v", err)
	}
	must(t, os.WriteFile(path, bytes.Repeat([]byte("garbage "), 4096), 0o600))
	if _, err := Open(path, bolt.Options{ReadOnly: true}); !errors.Is(err, ErrMalformed) {
		t.Errorf("garbage gave %v", err)
	}
	if _, err := Create(path, bolt.Options{}); !errors.Is(err, os.ErrExist) {
		t.Errorf("creating a file that exists gave %v", err)
	}
}
