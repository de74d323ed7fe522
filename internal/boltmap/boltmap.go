// Package boltmap opens bbolt files so that the limits of their memory map give plain errors, and
// leave the file usable. Start with [Open] and [DB.Commit].
//
// bbolt maps all of a file. When a commit needs more, it drops the map and makes one twice as large.
// If that fails, every later transaction fails too. It could fail in two ways:
//   - On Windows, bbolt first extends the file to the size of the new map, which a full disk
//     refuses. So bbolt is told never to extend the file, and Commit does it while the old map stands.
//   - A 32-bit process has few addresses. So a file has a largest size there.
package boltmap

import (
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"os"
	"runtime"
	"syscall"

	bolt "go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/walrusd/walrusd/internal/disk"
)

// Pads reports whether bbolt pads a file with zeros to the size of its map, which is up to twice
// what it holds.
const Pads = runtime.GOOS == "windows"

// MaxSize32 is the largest file of a 32-bit process. Two such maps leave it half of its addresses
// or more.
const MaxSize32 = 512 << 20

var (
	// ErrTooLarge means that a file has, or would need, more than MaxSize32 bytes in a 32-bit process.
	ErrTooLarge = errors.New("too large for a 32-bit system")
	// ErrMalformed means that bbolt refuses the contents of a file.
	ErrMalformed = errors.New("malformed")
)

// DB is an open file.
type DB struct {
	*bolt.DB
	// File is the one that bbolt uses, and closes.
	File *os.File

	limit int // 0 for none
}

// Open opens a file, or creates it unless options.ReadOnly is set. It takes options.InitialMmapSize
// as a wish, granted where a map beyond the end of the file costs nothing. Only a read-only Open
// returns ErrMalformed, so check a file that way before writing to it.
func Open(path string, options bolt.Options) (*DB, error) { return open(path, 0, limit(), options) }

// Create is Open for a file that must not exist.
func Create(path string, options bolt.Options) (*DB, error) {
	return open(path, os.O_EXCL, limit(), options)
}

func limit() int {
	if bits.UintSize == 32 {
		return MaxSize32
	}
	return 0
}

func open(path string, extraFlags, limit int, options bolt.Options) (_ *DB, err error) {
	if info, err := os.Stat(path); err == nil && limit > 0 && info.Size() > int64(limit) {
		return nil, tooLarge(path, limit)
	}
	if options.MaxSize = limit; Pads || limit > 0 {
		options.InitialMmapSize = 0
	}
	db := &DB{limit: limit}
	options.OpenFile = func(name string, flag int, mode fs.FileMode) (_ *os.File, err error) {
		if db.File, err = os.OpenFile(name, flag|extraFlags, mode); err == nil && !options.ReadOnly {
			disk.MakeSparse(db.File)
		}
		return db.File, err
	}
	defer func() {
		if db.DB == nil && db.File != nil {
			_ = db.File.Close() // bbolt has done so, unless it panicked
		}
	}()
	if db.DB, err = bolt.Open(path, 0o600, &options); err != nil {
		if options.ReadOnly && !errors.Is(err, berrors.ErrTimeout) && !errors.As(err, new(syscall.Errno)) {
			err = fmt.Errorf("%w: %w", ErrMalformed, err)
		}
		return nil, err
	}
	if Pads {
		info, err := db.File.Stat()
		if err != nil {
			return nil, errors.Join(err, db.Close())
		}
		db.MaxSize = int(info.Size())
	}
	return db, nil
}

// Close closes the file, and releases its lock at once. bbolt does the latter only if it could write.
func (db *DB) Close() error {
	if db.IsReadOnly() {
		disk.Unlock(db.File)
	}
	return db.DB.Close()
}

func tooLarge(path string, limit int) error {
	return fmt.Errorf("%s is %w, where it may have up to %d MiB; nothing is lost: use the data directory with a 64-bit walrusd",
		path, ErrTooLarge, limit>>20)
}

// Commit calls attempt, which must begin a write transaction and commit it. If the file has to be
// extended for that, Commit does so and calls attempt again. After any error the file is as usable
// as before.
func (db *DB) Commit(attempt func() error) error {
	for {
		err := attempt()
		if !errors.Is(err, berrors.ErrMaxSizeReached) {
			return err
		}
		if err := db.extend(); err != nil {
			return err
		}
	}
}

// extend gives the file the size of bbolt's next map.
func (db *DB) extend() error {
	tx, err := db.Begin(true) // for its lock, under which bbolt reads MaxSize
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if db.limit > 0 && db.MaxSize >= db.limit {
		return tooLarge(db.Path(), db.limit)
	}
	const maxStep = 1 << 30
	size := db.MaxSize + min(db.MaxSize, maxStep)
	if err := db.File.Truncate(int64(size)); err != nil {
		return err
	}
	db.MaxSize = size
	return nil
}
