package store

import (
	"fmt"
	"path/filepath"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/kv"
)

// formatVersion covers the index and the payload files.
const formatVersion = 2

// binding is the network that a store serves.
type binding struct {
	network string
	shards  int
}

// label returns the label for the store's payload files. The store must be bound to a network.
func (s *Store) label() label { return label{s.options.Owner, *s.binding.Load()} }

// openIndex opens the index, or makes a new one. rebuilt says that the new one replaces an index
// that was lost or damaged.
func (s *Store) openIndex() (rebuilt bool, err error) {
	d := diagnosis{dir: s.dir, owner: &s.options.Owner}
	if err := d.examine(); err != nil {
		return false, err
	}
	if d.rebuild != nil {
		if err := s.renameDamagedIndex(d.rebuild); err != nil {
			return false, err
		}
	} else if d.minorDamage != nil {
		log.Warn(d.minorDamage)
	} else if d.network == "" && len(d.files) > 0 {
		_ = d.readLabels() // without usable files of its own, the store stays unbound
	}
	// The ballast shows that a store was here. Its payload files may come back, so new files
	// are numbered from the time, which exceeds their numbers.
	var lastFile fileID
	if len(d.files) == 0 && stampOf(filepath.Join(s.dir, indexName)).size == 0 && stampOf(filepath.Join(s.dir, ballastName)).size > 0 {
		log.Warnf("%s has held a store, but has neither its index nor payload files. If they are on a disk that is away, put the files back in payload/, and the node takes them in", s.dir)
		lastFile = fileID(max(time.Now().Unix(), 0))
	}
	s.index, err = kv.Open(filepath.Join(s.dir, indexName), kv.Hooks{
		BeforeCommit: func() error { return failpoint.Hit(s.dir, failIndexCommit) },
		AfterCommit:  func() error { return failpoint.Hit(s.dir, failIndexSync) },
		MakeRoom:     func() bool { gave := disk.MakeRoom(); return s.ballast.drop() || gave },
	})
	if err != nil {
		return false, err
	}
	if err := s.index.Update(func(tx *kv.Tx) error { return s.prepareIndex(tx, d.binding, lastFile) }); err != nil {
		return false, err
	}
	return d.rebuild != nil, disk.SyncDir(s.dir)
}

// prepareIndex brings the index to the current version, and loads the binding. An index that has no
// binding is bound to found, which comes from the payload files, unless that is zero.
func (s *Store) prepareIndex(tx *kv.Tx, found binding, lastFile fileID) error {
	current := record{}.number(formatVersion)
	if tx.Blank() {
		for _, table := range tables {
			tx.Create(table)
		}
		tx.Put(tableMeta, keyVersion, current)
		tx.Put(tableMeta, keyOwner, []byte(s.options.Owner))
		tx.Put(tableMeta, keyTotals, totals{lastFile: lastFile}.encode())
	}
	// Check again: the file was unlocked between examine and kv.Open.
	version, err := parseIdentity(s.dir, &s.options.Owner, func(key []byte) []byte { return tx.Get(tableMeta, key) })
	if err != nil {
		return err
	}
	if version < formatVersion {
		tx.Create(tableUnreadable)
		tx.Put(tableMeta, keyVersion, current)
	}
	if b, ok := readBinding(tx); ok {
		s.binding.Store(&b)
	} else if found.network != "" {
		tx.Put(tableMeta, keyNetwork, found.encode())
		s.binding.Store(&found)
	}
	return nil
}

// parseIdentity checks the version in tableMeta and, unless want is nil, the owner.
func parseIdentity(dir string, want *string, get func(key []byte) []byte) (version int64, err error) {
	p := parser{rest: get(keyVersion)}
	version = p.number(maxNumber)
	if err := p.end("version"); err != nil {
		return 0, err
	}
	if version > formatVersion {
		return 0, fmt.Errorf("%w: %s has version %d and this walrusd reads up to %d; upgrade walrusd", ErrNewerFormat, dir, version, formatVersion)
	}
	if get(keyOwner) == nil || version == 1 && get(keySalt) == nil {
		return 0, boltfile.Damagedf("it has no identity")
	}
	if owner := string(get(keyOwner)); want != nil && owner != *want {
		return 0, wrongOwner(dir, owner, *want)
	}
	return version, nil
}

func wrongOwner(dir, owner, self string) error {
	return fmt.Errorf("%w: %s was made by peer %s and this key is peer %s; use that key, or another --data-dir", ErrWrongOwner, dir, owner, self)
}

func readBinding(tx *kv.Tx) (binding, bool) { return lookUp(tx, tableMeta, keyNetwork, parseBinding) }

// Network returns the network that Bind recorded or the payload files name, or "".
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
