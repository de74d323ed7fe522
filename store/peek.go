package store

import (
	"path/filepath"

	"github.com/walrusd/walrusd/store/internal/kv"
)

// Peek runs fn on the index of a stopped node, and changes nothing in dir. fn is
// told the owner and the shard count. It is not called if there is no index, or
// if the store was never bound to a network. It fails with ErrLocked while the
// node runs.
func Peek(dir string, fn func(tx *Tx, owner string, shards int) error) error {
	s := &Store{dir: dir}
	return s.explain(kv.Inspect(filepath.Join(dir, indexName), func(tx *kv.Tx) error {
		s.options.Owner = string(tx.Get(tableMeta, keyOwner))
		if err := s.identify(tx); err != nil || s.binding.Load() == nil {
			return err
		}
		return fn(&Tx{kv: tx}, s.options.Owner, s.binding.Load().shards)
	}))
}
