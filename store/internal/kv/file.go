package kv

import (
	"cmp"
	"errors"
	"io/fs"
	"os"

	bolt "go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// File reads a file that may be damaged, with plain reads that cannot fault.
type File struct {
	file   *os.File
	size   int64
	trees  *boltfile.File
	tables []boltfile.Bucket
	damage error // in the list of tables
}

// Inspect runs fn on a file without writing to it, and then checks that the
// file is safe to Open. It fails with ErrLocked while a DB has the file open. If
// the file is absent or blank, fn is not called.
func Inspect(path string, fn func(*File) error) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return nil
	}
	db, err := open(path, bolt.Options{ReadOnly: true}) // only for its lock
	if err != nil {
		return err
	}
	defer db.Close()
	f, err := Peek(db.bolt.File)
	if err != nil {
		return err
	}
	if len(f.tables) > 0 {
		err = fn(f)
	}
	if f.size < f.trees.Size && (err == nil || errors.Is(err, boltfile.ErrDamaged)) {
		return boltfile.Damagedf("the file has %d of its %d bytes", f.size, f.trees.Size)
	}
	if err = cmp.Or(err, f.damage); err != nil {
		return err
	}
	return boltfile.CheckAppendPath(f.file, f.trees.Tx)
}

// Peek reads an open file without a lock. If a DB commits meanwhile, parts of it
// may look damaged.
func Peek(file *os.File) (*File, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	f := &File{file: file, size: info.Size()}
	if f.trees, err = boltfile.Open(file, f.size); err != nil {
		return nil, err
	}
	f.tables, f.damage = f.trees.Buckets()
	return f, nil
}

// Size returns the size of the file.
func (f *File) Size() int64 { return f.size }

// Scan calls visit for each intact record of a table, in order. The slices are valid only during
// the call. Scan goes on past damage and visit's errors, and returns one of them.
func (f *File) Scan(table Table, visit func(key, value []byte) error) error {
	for _, b := range f.tables {
		if Table(b.Name) != table {
			continue
		}
		var first error
		err := f.trees.Walk(b, func(key, sealed []byte) {
			value, err := unseal(table, key, sealed)
			if err == nil {
				err = visit(key, value)
			}
			first = cmp.Or(first, err)
		})
		return cmp.Or(err, first)
	}
	return cmp.Or(f.damage, boltfile.Damagedf("table %q is missing", table))
}
