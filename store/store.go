// Package store is a storage node's disk: which blobs exist and until when,
// the slivers and metadata held for them, the healing queue, and the node's
// own small state.
//
// Start with [Open] and [Store.Bind]. The index is read and changed through
// [Store.View] and [Store.Update], bulk bytes through [Store.Write] and
// [Store.Read]. The owner calls [Store.Scrub] and [Store.Reclaim] now and then.
// All methods are safe for concurrent use. docs/storage.md has the formats and
// the crash rules.
package store

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"

	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/disk"
	"github.com/walrusd/walrusd/store/internal/kv"
)

var log = logging.Logger("walrus/store")

// Errors to test for with errors.Is. They come wrapped with the particulars.
var (
	ErrLocked       = errors.New("data directory is in use")
	ErrWrongOwner   = errors.New("data directory belongs to another key")
	ErrWrongNetwork = errors.New("data directory belongs to another network")
	ErrNewerFormat  = errors.New("data directory has a newer format")
	ErrDamagedIndex = errors.New("index is unusable")
	ErrNotHeld      = errors.New("not held by this node")
	ErrCapacity     = errors.New("node is at capacity")
	ErrDiskFull     = errors.New("disk is full")
	ErrClosed       = errors.New("store is closed")
)

// The steps at which tests inject failures, in the scope of the directory
// given to Open.
const (
	failIndexCommit    failpoint.Name = "store/index-commit"    // before any commit of the index
	failIndexSync      failpoint.Name = "store/index-sync"      // a commit is visible, and its last sync is due
	failPayloadCreate  failpoint.Name = "store/payload-create"  // a file is in the index, not yet on disk
	failPayloadDirSync failpoint.Name = "store/payload-dirsync" // it exists, and its name is not yet synced
	failPayloadCommit  failpoint.Name = "store/payload-commit"  // before a run is written
	failPayloadSynced  failpoint.Name = "store/payload-synced"  // a run is on disk, not yet in the index
	failPayloadOpen    failpoint.Name = "store/payload-open"    // before a file is opened for reading
	failPayloadRead    failpoint.Name = "store/payload-read"    // before slivers or metadata are read
	failPayloadHollow  failpoint.Name = "store/payload-hollow"  // before a file's dead blocks are freed
	failPayloadRemove  failpoint.Name = "store/payload-remove"  // before a dead file is deleted
	failPayloadRemoved failpoint.Name = "store/payload-removed" // it is deleted, and still in the index
	failBallast        failpoint.Name = "store/ballast"         // before the ballast grows
)

const (
	indexName   = "index.db"
	payloadName = "payload"
	ballastName = "ballast"

	defaultFileSize = 256 << 20
	maxFileSize     = 1 << 30
	maxOpenFiles    = 64
)

// Options configure a Store.
type Options struct {
	// Owner is the node's peer ID. The first Open records it.
	Owner string
	// Capacity bounds the live bytes that Admit allows; 0 means no bound.
	Capacity int64
	// Reserve is the free disk space that Admit leaves alone. 0 means a
	// twentieth of the file system and at most 1 GiB; negative means none.
	Reserve int64
	// FileSize is about the size at which a payload file is closed, at most
	// 1 GiB. 0 means 256 MiB.
	FileSize int64
}

// Store is an open data directory.
type Store struct {
	dir     string
	options Options // with the defaults filled in
	salt    []byte
	index   *kv.DB
	binding atomic.Pointer[binding] // nil until the first Bind

	writes    writeQueue
	lanes     [laneCount]lane
	idleLanes chan *lane // the lanes for large writes that are not in use
	pins      pins
	openFiles chan struct{} // a token for each file open for reading
	ballast   ballast
	admitted  admissions

	damage   chan struct{}
	damaged  atomic.Int64
	troubled chan struct{} // wakes watch

	scrubbing  sync.Mutex // one Scrub at a time
	reclaiming sync.Mutex // one Reclaim, Check or audit at a time

	life  context.Context // ends when Close begins
	end   context.CancelFunc
	mu    sync.Mutex // orders additions to calls before the end of life
	calls sync.WaitGroup
	close func() error
}

// Open opens the store in a node's data directory, creating it if need be. It
// fails at once with ErrLocked, ErrWrongOwner, ErrNewerFormat or
// ErrDamagedIndex, and then leaves the directory as it was.
func Open(dir string, o Options) (*Store, error) {
	if o.Capacity < 0 || o.FileSize < 0 || o.FileSize > maxFileSize {
		return nil, fmt.Errorf("store options out of range: capacity %d, file size %d", o.Capacity, o.FileSize)
	}
	if o.FileSize == 0 {
		o.FileSize = defaultFileSize
	}
	s := &Store{dir: dir, options: o, openFiles: make(chan struct{}, maxOpenFiles), damage: make(chan struct{}, 1)}
	s.troubled = make(chan struct{}, 1)
	s.ballast.dir = dir
	s.idleLanes = make(chan *lane, 2)
	s.idleLanes <- &s.lanes[laneLargeA]
	s.idleLanes <- &s.lanes[laneLargeB]
	s.life, s.end = context.WithCancel(context.Background())
	s.close = sync.OnceValue(s.shutDown)
	if err := s.open(); err != nil {
		s.end()
		if s.index != nil {
			_ = s.index.Close() // err says more
		}
		return nil, s.explain(err)
	}
	s.reclaiming.Lock()
	s.calls.Go(s.watch)
	return s, nil
}

func (s *Store) open() error {
	if err := disk.MakeDir(filepath.Clean(s.dir)); err != nil {
		return fmt.Errorf("cannot create the data directory: %w", err)
	}
	if err := s.openIndex(); err != nil {
		return err
	}
	if s.options.Reserve == 0 {
		_, total, err := disk.Space(s.dir)
		if err != nil {
			return err
		}
		s.options.Reserve = min(total/20, 1<<30)
	}
	// Neither step may keep a node on a full disk from serving.
	if err := s.update(s.recoverFiles); err != nil && !disk.IsFull(err) {
		return err
	}
	if err := s.ballast.fit(s.index.Size()); err != nil {
		log.Warnw("cannot set aside disk space for deletions; writes are refused until there is room", "dir", s.dir, "err", err)
	}
	return nil
}

// Close waits for running calls and closes the store. Later calls fail with
// ErrClosed.
func (s *Store) Close() error { return s.close() }

func (s *Store) shutDown() error {
	s.mu.Lock()
	s.end()
	s.mu.Unlock()
	s.calls.Wait()
	for i := range s.lanes {
		s.retire(fileID(s.lanes[i].file.Load()))
	}
	return s.index.Close()
}

// call runs the body of an exported method.
func (s *Store) call(fn func() error) error {
	s.mu.Lock()
	if s.life.Err() != nil {
		s.mu.Unlock()
		return ErrClosed
	}
	s.calls.Add(1)
	s.mu.Unlock()
	defer s.calls.Done()
	return s.explain(fn())
}

// interrupted returns why long work should stop, or nil.
func (s *Store) interrupted(ctx context.Context) error {
	if s.life.Err() != nil {
		return ErrClosed
	}
	return ctx.Err()
}

// explain gives the errors of the lower layers their name and their fix.
// Damage to payload files is dealt with before it gets here.
func (s *Store) explain(err error) error {
	switch {
	case err == nil, errors.Is(err, ErrDamagedIndex), errors.Is(err, ErrDiskFull):
		return err
	case errors.Is(err, kv.ErrLocked):
		return fmt.Errorf("%w: another walrusd has %s open; stop it, or choose another --data-dir", ErrLocked, s.dir)
	case errors.Is(err, boltfile.ErrDamaged):
		return fmt.Errorf("%w: %s is %w; stop the node, then restore the data directory from a backup, or move %s and %s out of it and the node heals from its peers",
			ErrDamagedIndex, filepath.Join(s.dir, indexName), err, indexName, payloadName)
	case disk.IsFull(err):
		return fmt.Errorf("%w: free some space in %s: %w", ErrDiskFull, s.dir, err)
	}
	return err
}

// View runs fn on a snapshot of the index. All that it sees is on disk.
func (s *Store) View(fn func(*Tx) error) error { return s.call(func() error { return s.view(fn) }) }

// Update runs fn exactly once. If fn returns nil, its changes are on disk when
// Update returns nil; otherwise they are discarded. fn holds up all other
// updates, and must not call methods of the Store.
func (s *Store) Update(fn func(*Tx) error) error { return s.call(func() error { return s.update(fn) }) }

func (s *Store) view(fn func(*Tx) error) error {
	return s.index.View(func(tx *kv.Tx) error { return fn(&Tx{kv: tx}) })
}

func (s *Store) update(fn func(*Tx) error) error {
	return s.index.Update(func(tx *kv.Tx) error { return fn(&Tx{kv: tx}) })
}
