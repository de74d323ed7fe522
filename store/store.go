// Package store is a storage node's disk: which blobs exist and until when, the slivers and
// metadata held for them, the healing queue, and the node's own small state. An index (index.db)
// says where in the payload files each sliver lies. The store checks checksums only: callers verify
// slivers, with package codec, before they write them.
//
// Start with [Open] and [Store.Bind] in store.go and identity.go. The index is read and changed
// through [Store.View] and [Store.Update], bulk bytes through [Store.Write] and [Store.Read]. The
// node calls [Store.Scrub] and [Store.Reclaim] now and then. reconcile.go recovers from a crash or
// a lost index, and [Salvage] works without a Store. All methods of Store are safe for concurrent
// use. docs/storage.md has the formats and the crash rules.
//
// # What can free bytes
//
// Freeing takes two steps. First the index stops naming the bytes, which makes them dead:
//   - [Tx.DeleteRef] and [Tx.Expire] drop a blob when they remove its last registration.
//   - [Tx.Invalidate] and [Tx.DropData] drop all of a blob, and [Tx.DropShards] some of its
//     slivers.
//   - [Store.Write] drops what it replaces: a blob's older metadata, and unreadable slivers.
//   - When an unreadable sliver passes a read again, other unreadable copies of it are dropped.
//
// All of these go through Tx.change in extents.go. Then [Store.Reclaim], and nothing else, gives
// dead bytes back to the file system. A failed read frees nothing. Bytes that the index never named
// are dead only if their write failed or was redundant, or Tx.shouldAdopt refuses them.
package store

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"path/filepath"
	"sync"
	"sync/atomic"

	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/boltfile"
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

// The steps at which tests inject failures, in the scope of the directory given to Open.
const (
	failIndexCommit     failpoint.Name = "store/index-commit"     // before any commit of the index
	failIndexSync       failpoint.Name = "store/index-sync"       // a commit is visible, and its last sync is due
	failIndexRenamed    failpoint.Name = "store/index-renamed"    // a damaged index has its new name, and there is no other yet
	failAdopt           failpoint.Name = "store/adopt"            // before extents that were found are indexed
	failContentsWrite   failpoint.Name = "store/contents-write"   // before a version 1 file gets its table of contents
	failContentsWritten failpoint.Name = "store/contents-written" // the table of contents is on disk, not yet in the index
	failPayloadCreate   failpoint.Name = "store/payload-create"   // a file is in the index, not yet on disk
	failPayloadDirSync  failpoint.Name = "store/payload-dirsync"  // a new file exists, and its name is not yet synced
	failPayloadCommit   failpoint.Name = "store/payload-commit"   // before a run is written
	failPayloadSynced   failpoint.Name = "store/payload-synced"   // a run is on disk, not yet in the index
	failPayloadOpen     failpoint.Name = "store/payload-open"     // before a file is opened for reading
	failPayloadRead     failpoint.Name = "store/payload-read"     // before slivers or metadata are read
	failPayloadPunch    failpoint.Name = "store/payload-punch"    // before a file's dead blocks are freed
	failPayloadRemove   failpoint.Name = "store/payload-remove"   // before a dead file is deleted
	failPayloadRemoved  failpoint.Name = "store/payload-removed"  // a dead file is deleted, and still in the index
	failBallast         failpoint.Name = "store/ballast"          // before the ballast grows
)

const (
	indexName   = "index.db"
	payloadName = "payload"
	linksName   = "payload-links"
	ballastName = "ballast"
	rebuildName = "rebuild-index"

	defaultFileSize = 256 << 20
	maxFileSize     = 1 << 30
	// maxFileSize32 lets the maps of the four files being written fit a 32-bit process, at 64 MiB each.
	maxFileSize32 = 60 << 20
	maxOpenFiles  = 64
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
	// 1 GiB. 0 means 256 MiB. A 32-bit process closes files at 60 MiB or less.
	FileSize int64
}

// Store is an open data directory.
type Store struct {
	dir     string
	options Options // with the defaults filled in
	index   *kv.DB
	binding atomic.Pointer[binding] // nil until the first Bind

	writes       writeQueue
	lanes        [laneCount]lane
	idleLanes    chan *lane // the lanes for large writes that are not in use
	pins         pins
	createdFiles sync.Map      // the fileIDs that this Store has created, as keys
	movedPaths   sync.Map      // fileID → path, for files that were not found at defaultPath
	openFiles    chan struct{} // a token for each file open for reading
	ballast      ballast
	admitted     admissions

	damage    chan struct{} // see Damage
	damaged   atomic.Int64  // see Usage.Damaged
	wakeRetry chan struct{} // tells background that something has become unreadable

	// numbering is held while a new file gets its number, so that one lane's failure cannot undo
	// the pin and the entry in createdFiles of another lane that has taken the same number.
	numbering sync.Mutex
	scrubbing sync.Mutex // guards the scrub's stored progress, so that one Scrub runs at a time
	// reclaiming guards running and leftAlone. It is held to delete, adopt or migrate payload
	// files.
	reclaiming sync.Mutex
	running    bool             // Open has returned
	leftAlone  map[string]stamp // by path, the files that leaveAlone has warned of

	life  context.Context // ends when Close begins
	end   context.CancelFunc
	mu    sync.Mutex // guards end and calls.Add, so that no call starts once Close waits
	calls sync.WaitGroup
	close func() error
}

// Open opens the store in a node's data directory, creating it if need be. An index that is lost or
// damaged is rebuilt from the payload files: each blob in them is then set aside, as Ref describes,
// and there are no registrations and no values. Open fails at once with ErrLocked, ErrWrongOwner or
// ErrNewerFormat, or with ErrDamagedIndex if it cannot rebuild, and then leaves the directory as it
// was.
func Open(dir string, o Options) (*Store, error) {
	if o.Capacity < 0 || o.FileSize < 0 || o.FileSize > maxFileSize {
		return nil, fmt.Errorf("store options out of range: capacity %d, file size %d", o.Capacity, o.FileSize)
	}
	if o.FileSize == 0 {
		o.FileSize = defaultFileSize
	}
	if bits.UintSize == 32 {
		o.FileSize = min(o.FileSize, maxFileSize32)
	}
	s, err := start(dir, o)
	if errors.Is(err, boltfile.ErrDamaged) { // start has asked for a rebuild, which a second start does
		if s, again := start(dir, o); !errors.Is(again, ErrLocked) { // after a panic, bbolt may still hold the file lock
			return s, again
		}
	}
	return s, err
}

func start(dir string, o Options) (*Store, error) {
	s := &Store{dir: dir, options: o, openFiles: make(chan struct{}, maxOpenFiles), damage: make(chan struct{}, 1)}
	s.wakeRetry, s.leftAlone = make(chan struct{}, 1), map[string]stamp{}
	s.ballast.dir = dir
	s.idleLanes = make(chan *lane, 2)
	s.idleLanes <- &s.lanes[laneLargeA]
	s.idleLanes <- &s.lanes[laneLargeB]
	s.life, s.end = context.WithCancel(context.Background())
	s.close = sync.OnceValue(s.shutDown)
	if err := s.open(); err != nil {
		s.end()
		if s.index != nil {
			_ = s.index.Close() // the error from open is the one to report
		}
		return nil, s.explain(err)
	}
	s.reclaiming.Lock() // background unlocks it
	s.running = true
	s.calls.Go(s.background)
	return s, nil
}

func (s *Store) open() error {
	if err := disk.MakeDir(filepath.Clean(s.dir)); err != nil {
		return fmt.Errorf("cannot create the data directory: %w", err)
	}
	rebuilt, err := s.openIndex()
	if err != nil {
		return err
	}
	if s.options.Reserve == 0 {
		_, total, err := disk.Space(s.dir)
		if err != nil {
			return err
		}
		s.options.Reserve = min(total/20, 1<<30)
	}
	// From here on only a damaged index is fatal: a full or failing disk must still serve what it
	// can.
	files, err := s.reconcileFolder()
	if err == nil {
		err = s.update(func(t *Tx) error { t.forgetMissing(files); return nil })
	}
	if errors.Is(err, boltfile.ErrDamaged) {
		return err
	} else if err != nil {
		log.Warnw("cannot bring the index up to date with the payload files; the node tries again later", "err", s.explain(err))
	}
	if u, err := s.Usage(); rebuilt && err == nil {
		log.Warnf("the new index has %d blobs with %d bytes, from %d payload files. They are set aside until the node has caught up with the chain", u.Blobs, u.LiveBytes, len(files))
	}
	if err := s.ballast.fit(s.index.Size()); err != nil {
		log.Warnw("cannot reserve disk space for deletions; writes are refused until there is room", "dir", s.dir, "err", err)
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
		s.stopWriting(fileID(s.lanes[i].file.Load()))
	}
	return s.index.Close()
}

// call runs the body of an exported method, unless the store is closed. Close waits for it.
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

// explain turns an error of a lower layer into one of the exported errors, with advice on the fix.
// It takes any boltfile.ErrDamaged for damage to the index, and asks the next start to rebuild it.
// Errors about payload files must therefore go through notIndexDamage first.
func (s *Store) explain(err error) error {
	switch {
	case err == nil, errors.Is(err, ErrDamagedIndex), errors.Is(err, ErrDiskFull):
		return err
	case errors.Is(err, kv.ErrLocked):
		return errLocked(s.dir)
	case errors.Is(err, boltfile.ErrDamaged):
		fix := "restart the node, which then rebuilds it from the payload files"
		if s.askForRebuild() != nil {
			fix = "stop the node and create an empty file " + filepath.Join(s.dir, rebuildName) + "; the next start then rebuilds it from the payload files"
		}
		return fmt.Errorf("%w: %s is %w; %s", ErrDamagedIndex, filepath.Join(s.dir, indexName), err, fix)
	case disk.IsFull(err):
		return fmt.Errorf("%w: free some space in %s: %w", ErrDiskFull, s.dir, err)
	}
	return err
}

func errLocked(dir string) error {
	return fmt.Errorf("%w: another walrusd has %s open; stop it, or choose another --data-dir", ErrLocked, dir)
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
