// Package kv is the bbolt file under the store's index. To bbolt it adds a checksum on every
// record, errors in place of panics, group commit without a timer, a second try on a full disk, and
// readers that see only synced commits. Start with [DB.Update] and [Tx]; [Inspect] reads a damaged
// file.
package kv

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"

	"github.com/walrusd/walrusd/internal/boltmap"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// ErrLocked means that another DB has the file open.
var ErrLocked = errors.New("locked")

// maxGroup is how many updates may share a commit.
const maxGroup = 64

// Hooks are called while no other update runs.
type Hooks struct {
	// BeforeCommit may fail a commit.
	BeforeCommit func() error
	// AfterCommit may fail a commit that readers can see already, as its last
	// sync would.
	AfterCommit func() error
	// MakeRoom frees disk space for a commit that found none, and reports
	// whether it did.
	MakeRoom func() bool
}

// DB is an open file.
type DB struct {
	bolt  *boltmap.DB
	hooks Hooks
	size  atomic.Int64

	waiting atomic.Int64 // how many updates are waiting to lock writer
	writer  sync.Mutex   // guards group and broken, and is held through a commit
	group   *group
	broken  error // why no update can be trusted any more

	mu      sync.Mutex // guards syncing and unsynced
	synced  sync.Cond  // signals a change of syncing
	syncing *int       // the transaction being committed, or nil
	// unsynced is set when readers would see a commit that is not on disk.
	unsynced error

	stuck atomic.Bool // bbolt panicked where it may hold its locks
}

// group is the updates that share one commit.
type group struct {
	tx      *bolt.Tx // nil until needed, and after a rollback
	changes []change // of the updates that succeeded, to replay after a rollback
	updates int
	done    chan struct{}
	err     error
}

func open(path string, options bolt.Options) (*DB, error) {
	db := &DB{}
	db.synced.L = &db.mu
	options.Timeout = time.Nanosecond // fail at once if the file is locked
	options.PageSize = boltfile.PageSize
	options.NoStatistics = true
	err := boltfile.Guard(func() (err error) {
		db.bolt, err = boltmap.Open(path, options)
		return err
	})
	switch {
	case err == nil:
		return db, nil
	case errors.Is(err, berrors.ErrTimeout):
		return nil, ErrLocked
	case errors.Is(err, boltmap.ErrMalformed):
		return nil, boltfile.Damagedf("%v", err)
	}
	return nil, err
}

// Read runs fn on a file that has passed Inspect, without writing to it.
func Read(path string, fn func(*Tx) error) error {
	db, err := open(path, bolt.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.View(fn)
}

// Open opens or creates a file, and locks it. One that exists must have passed Inspect.
func Open(path string, hooks Hooks) (*DB, error) {
	options := bolt.Options{
		FreelistType:    bolt.FreelistMapType,
		NoGrowSync:      true,      // as for payload files
		InitialMmapSize: 256 << 20, // remapping stalls readers
	}
	db, err := open(path, options)
	if boltmap.Pads && disk.IsFull(err) && hooks.MakeRoom() {
		db, err = open(path, options)
	}
	if err != nil {
		return nil, err
	}
	db.hooks = hooks
	// A killed process may have left its last commit unsynced.
	if err := errors.Join(db.bolt.Sync(), db.measure()); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

func (db *DB) measure() error {
	info, err := db.bolt.File.Stat()
	if err == nil {
		db.size.Store(info.Size())
	}
	return err
}

// Size returns the size of the file.
func (db *DB) Size() int64 { return db.size.Load() }

// Close closes the file. No transaction may be running.
func (db *DB) Close() error {
	if db.stuck.Load() {
		return db.bolt.File.Close()
	}
	return db.bolt.Close()
}

func (db *DB) begin(writable bool) (tx *bolt.Tx, err error) {
	if db.stuck.Load() {
		return nil, boltfile.Damagedf("its meta pages are unreadable")
	}
	err = boltfile.Guard(func() (err error) {
		tx, err = db.bolt.Begin(writable)
		return err
	})
	if errors.Is(err, boltfile.ErrDamaged) {
		db.stuck.Store(true)
	}
	return tx, err
}

func run(tx *Tx, fn func(*Tx) error) error {
	err := boltfile.Guard(func() error { return fn(tx) })
	if tx.err != nil {
		return tx.err // fn's result may rest on a failed read
	}
	return err
}

// View runs fn on a snapshot that is on disk.
func (db *DB) View(fn func(*Tx) error) error {
	tx, err := db.begin(false)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	// bbolt shows a commit to readers before its last sync.
	db.mu.Lock()
	for db.syncing != nil && *db.syncing == tx.ID() {
		db.synced.Wait()
	}
	err = db.unsynced
	db.mu.Unlock()
	if err != nil {
		return err
	}
	return run(newTx(tx), fn)
}

// Update runs fn once and, if it succeeds, returns when its changes are on
// disk. Updates that arrive while one runs or commits share the next commit.
func (db *DB) Update(fn func(*Tx) error) error {
	g, err := db.join(fn)
	if err != nil {
		return err
	}
	<-g.done
	return g.err
}

func (db *DB) join(fn func(*Tx) error) (*group, error) {
	db.waiting.Add(1)
	db.writer.Lock()
	defer db.writer.Unlock()
	db.waiting.Add(-1)
	if db.broken != nil {
		return nil, db.broken
	}
	if db.group == nil {
		db.group = &group{done: make(chan struct{})}
	}
	g := db.group
	g.updates++
	succeeded := false
	defer func() { // also when fn panics: the group's other updates are waiting
		if !succeeded {
			g.rollback()
		}
		if db.waiting.Load() == 0 || g.updates == maxGroup {
			db.group = nil
			g.err = db.commit(g)
			if disk.IsFull(g.err) && db.broken == nil && db.hooks.MakeRoom() {
				g.err = db.commit(g)
			}
			close(g.done)
		}
	}()
	if err := db.resume(g); err != nil {
		return nil, err
	}
	tx := newTx(g.tx)
	if err := run(tx, fn); err != nil {
		return nil, err
	}
	g.changes = append(g.changes, tx.changes...)
	succeeded = true
	return g, nil
}

func (g *group) rollback() {
	if g.tx != nil {
		_ = g.tx.Rollback() // fails only if bbolt has done it already
		g.tx = nil
	}
}

// resume opens a transaction for the group if it has none, and replays the group's changes into it.
func (db *DB) resume(g *group) (err error) {
	if g.tx != nil {
		return nil
	}
	if g.tx, err = db.begin(true); err != nil {
		return err
	}
	return run(newTx(g.tx), func(tx *Tx) error {
		for _, c := range g.changes {
			tx.apply(c)
		}
		return nil
	})
}

func (db *DB) commit(g *group) error {
	defer g.rollback()
	if len(g.changes) == 0 {
		return nil
	}
	if err := db.resume(g); err != nil {
		return err
	}
	if err := db.hooks.BeforeCommit(); err != nil {
		return err
	}
	id := g.tx.ID()
	db.setSyncing(&id)
	defer db.setSyncing(nil)
	err := db.bolt.Commit(func() error {
		defer g.rollback()
		if err := db.resume(g); err != nil {
			return err
		}
		return boltfile.Guard(g.tx.Commit)
	})
	if err == nil {
		err = db.hooks.AfterCommit()
	}
	_ = db.measure() // a stale size does no harm
	if errors.Is(err, boltfile.ErrDamaged) {
		db.broken = err
	} else if err != nil && db.visible(id) {
		return db.failUnsynced(err)
	}
	return err
}

// failUnsynced makes all later reads and updates fail, after a commit that is visible but not
// synced. A node that acted on that commit could confirm or delete something, and lose the commit
// in a reboot.
func (db *DB) failUnsynced(cause error) error {
	db.broken = fmt.Errorf("a commit to %s could not be synced; check the disk and restart the node: %w", db.bolt.File.Name(), cause)
	db.mu.Lock()
	defer db.mu.Unlock()
	db.unsynced = db.broken
	return db.broken
}

// visible reports whether readers may see a transaction.
func (db *DB) visible(id int) bool {
	tx, err := db.begin(false)
	if err != nil {
		return true
	}
	defer func() { _ = tx.Rollback() }()
	return tx.ID()-id >= 0 // an int of 32 bits may have wrapped around
}

func (db *DB) setSyncing(id *int) {
	db.mu.Lock()
	db.syncing = id
	db.mu.Unlock()
	db.synced.Broadcast()
}
