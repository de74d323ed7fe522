package store

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"path/filepath"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/disk"
	"github.com/walrusd/walrusd/store/internal/kv"
)

// formatVersion covers the index and the payload files.
const formatVersion = 2

// binding is the network that a store serves.
type binding struct {
	network string
	shards  int
}

func (s *Store) openIndex() error {
	path := filepath.Join(s.dir, indexName)
	if err := kv.Inspect(path, s.identify); err != nil {
		return err
	}
	if s.salt == nil {
		files, err := s.listFiles()
		if err != nil {
			return err
		}
		if len(files) > 0 {
			return boltfile.Damagedf("it is missing or empty, yet there are %d payload files", len(files))
		}
	}
	var err error
	s.index, err = kv.Open(path, kv.Hooks{
		BeforeCommit: func() error { return failpoint.Hit(s.dir, failIndexCommit) },
		AfterCommit:  func() error { return failpoint.Hit(s.dir, failIndexSync) },
		MakeRoom:     s.ballast.drop,
	})
	if err != nil {
		return err
	}
	// The file was unlocked for a moment, so look again.
	err = s.index.Update(func(tx *kv.Tx) error {
		if tx.Blank() {
			for _, table := range tables {
				tx.Create(table)
			}
			tx.Put(tableMeta, keyVersion, record{}.number(formatVersion))
			tx.Put(tableMeta, keyOwner, []byte(s.options.Owner))
			tx.Put(tableMeta, keySalt, []byte(rand.Text()))
			tx.Put(tableMeta, keyTotals, totals{}.encode())
		}
		if err := s.identify(tx); err != nil {
			return err
		}
		if current := (record{}).number(formatVersion); !bytes.Equal(tx.Get(tableMeta, keyVersion), current) {
			tx.Create(tableUnreadable)
			tx.Put(tableMeta, keyVersion, current)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return disk.SyncDir(s.dir)
}

// identify checks the version and the owner, and loads the salt and the binding.
func (s *Store) identify(tx *kv.Tx) error {
	p := parser{rest: tx.Get(tableMeta, keyVersion)}
	version := p.number(maxNumber)
	if err := p.end("version"); err != nil {
		return err
	}
	if version > formatVersion {
		return fmt.Errorf("%w: %s has version %d and this walrusd reads up to %d; upgrade walrusd", ErrNewerFormat, s.dir, version, formatVersion)
	}
	owner := tx.Get(tableMeta, keyOwner)
	if s.salt = bytes.Clone(tx.Get(tableMeta, keySalt)); s.salt == nil || owner == nil {
		return boltfile.Damagedf("it has no identity")
	}
	if string(owner) != s.options.Owner {
		return fmt.Errorf("%w: %s was made by peer %s and this key is peer %s; use that key, or another --data-dir", ErrWrongOwner, s.dir, owner, s.options.Owner)
	}
	if b, ok := readBinding(tx); ok {
		s.binding.Store(&b)
	}
	return nil
}

func readBinding(tx *kv.Tx) (binding, bool) {
	value := tx.Get(tableMeta, keyNetwork)
	if value == nil {
		return binding{}, false
	}
	b, err := parseBinding(value)
	tx.Fail(err)
	return b, err == nil
}

// Network returns the network that Bind recorded, or "".
func (s *Store) Network() string {
	if b := s.binding.Load(); b != nil {
		return b.network
	}
	return ""
}

// Bind records the network and its shard count the first time, and afterwards
// fails with ErrWrongNetwork for any other. Write needs a bound store.
func (s *Store) Bind(network string, shards int) error {
	if network == "" || shards < codec.MinShards || shards > codec.MaxShards {
		return fmt.Errorf("cannot store for network %q with %d shards: it needs a name, and %d to %d shards", network, shards, codec.MinShards, codec.MaxShards)
	}
	want := binding{network, shards}
	err := s.Update(func(tx *Tx) error {
		got, ok := readBinding(tx.kv)
		if !ok {
			tx.kv.Put(tableMeta, keyNetwork, want.encode())
		} else if got != want {
			return fmt.Errorf("%w: %s holds network %s (%d shards), not %s (%d shards); use another --data-dir",
				ErrWrongNetwork, s.dir, got.network, got.shards, network, shards)
		}
		return nil
	})
	if err == nil {
		s.binding.Store(&want)
	}
	return err
}
