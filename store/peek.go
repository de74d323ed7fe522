package store

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/kv"
)

// Peek runs fn on the index of a stopped node, and changes nothing in dir. fn is
// told the owner and the shard count. It is not called if there is no index, or
// if the store was never bound to a network. It fails with ErrLocked while the
// node runs.
func Peek(dir string, fn func(tx *Tx, owner string, shards int) error) error {
	path, d := filepath.Join(dir, indexName), diagnosis{dir: dir, thorough: true}
	err := kv.Inspect(path, d.readIndex)
	if err = cmp.Or(err, d.minorDamage); err == nil && d.network != "" {
		err = kv.Read(path, func(tx *kv.Tx) error { return fn(&Tx{kv: tx}, string(tx.Get(tableMeta, keyOwner)), d.shards) })
	}
	switch {
	case errors.Is(err, kv.ErrLocked):
		return errLocked(dir)
	case errors.Is(err, boltfile.ErrDamaged):
		return fmt.Errorf("%w: %s is %w; `walrusd doctor` says whether the next start rebuilds it", ErrDamagedIndex, path, err)
	}
	return err
}
