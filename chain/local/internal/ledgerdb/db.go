// Package ledgerdb stores one replica of the ledger in a bbolt file: the state, the newest entries of the
// log, and their events. All three commit together. Start reading at Open, and then at DB.Sequence (on a
// sole voter) and DB.Apply (on other nodes), which add entries. propose.go has what one of several voters needs.
package ledgerdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/boltmap"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

// FileName is the replica's file within its directory.
const FileName = "ledger.db"

const (
	// formatVersion is the newest format. A file's format is the version of its network's rules, so every
	// release that can follow a network can open its files.
	formatVersion = rules.Newest
	maxWaived     = 256
)

var (
	bucketMeta   = []byte("meta")
	bucketLog    = []byte("log")    // height: Entry
	bucketEvents = []byte("events") // height: Events, if there are any
	bucketEras   = []byte("eras")   // height: the Signed header, if it began an era. These are never pruned.
	// A snapshot is received into whichever state bucket is not in use.
	bucketState = map[bool][]byte{false: []byte("state-a"), true: []byte("state-b")}

	keyVersion = []byte("version")
	keyMeta    = []byte("meta")
)

var (
	// ErrDamaged means that the file cannot be read, or is not what was written.
	ErrDamaged = errors.New("the ledger file is damaged")
	// ErrDiverged means that an entry, executed here, did not give the state in its header.
	ErrDiverged = errors.New("this replica disagrees with the voters")
	// ErrSigned refuses a snapshot on a sole voter that has signed entries: nothing in a snapshot proves that it
	// continues those entries.
	ErrSigned = errors.New("a sole voter takes no snapshot over entries that it has signed")
)

// Tip is a replica's newest committed header and the state after it. It never changes.
type Tip struct {
	Header rules.Header
	*rules.View
	// Due is when the next entry is needed without transactions, in Unix milliseconds.
	Due int64
	// Superseded is closed when there is a newer Tip.
	Superseded chan struct{}
}

// Height returns the tip's height, which is zero for a nil tip.
func (t *Tip) Height() uint64 {
	if t == nil {
		return 0
	}
	return t.Header.Height
}

// Hooks connect a DB to its node. Each may be nil.
type Hooks struct {
	// Running and Observe are as in rules.Step.
	Running func(peer.ID) bool
	Observe func(*rules.Transaction, rules.Outcome)
	// Accepts reports whether the operator has agreed to a takeover by that node.
	Accepts func(peer.ID) bool
}

// DB is a replica. It is safe for concurrent use once it has its network and its Hooks.
type DB struct {
	Hooks

	bolt     *boltmap.DB
	dir      string
	owner    peer.ID
	settings ledgerhook.Settings
	net      *rules.Network
	tip      atomic.Pointer[Tip]
	// restoring is written to the file with every commit.
	restoring atomic.Bool
	// signed and waived cache those fields of the file's pb.Meta.
	signed atomic.Bool
	waived atomic.Pointer[[][]byte]

	// rivals is written to the file with every commit. rivalsMu is held to change it; readers need no lock.
	rivals   atomic.Pointer[[]Rival]
	rivalsMu sync.Mutex

	// writeMu guards machine, ballast and lastSigned. It is held from the start of a commit until its tip is published.
	writeMu sync.Mutex
	machine *rules.Machine // nil when it must be loaded again
	ballast ballast
	// lastSigned is the hash of the last header signed since Open.
	lastSigned [32]byte

	// installMu guards the state bucket that is not in use, into which Install receives a snapshot; staging,
	// which describes what is in it or is nil if that is not known; and noResume.
	installMu sync.Mutex
	staging   *staging
	// noResume holds from when a resumed snapshot has proved wrong until one is complete. Otherwise a peer
	// that sends a wrong beginning again and again could spoil every transfer from the others.
	noResume bool

	// dumpMu guards dump, the newest Dump that has readers; lingering; and the count of readers of every Dump.
	dumpMu    sync.Mutex
	dump      *Dump
	lingering []*lingering

	// checking is the check of a large state that follows Open, and closing ends it. damage is why it did
	// not pass, and stops all writes.
	checking sync.WaitGroup
	closing  atomic.Bool
	damage   atomic.Pointer[error]
	// asClosed says that Open found the file as the last Close had left it.
	asClosed bool
}

// Open opens or creates the replica that belongs to owner. A new one is empty:
// it has no Tip until it is given a network, and entries or a snapshot.
func Open(dir string, owner peer.ID, settings ledgerhook.Settings) (*DB, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, FileName)
	// Growing the map would block writes until a Dump is filled.
	options := bbolt.Options{Timeout: lockTimeout, FreelistType: bbolt.FreelistMapType, InitialMmapSize: 1 << 30}
	d := &DB{dir: dir, owner: owner, settings: settings, ballast: ballast{path: filepath.Join(dir, "ledger.reserve")}}
	depth := depthAtOpen(dir)
	d.asClosed = isAsClosed(dir)
	err := catchDamage(func() (err error) {
		if err = checkBeforeOpen(path, depth); err != nil {
			return err
		}
		if d.bolt, err = boltmap.Open(path, options); err != nil {
			return err
		}
		d.bolt.AllocSize = 1 << 20
		return d.bolt.View(d.resume)
	})
	if err != nil {
		if d.bolt != nil {
			_ = d.bolt.Close()
		}
		return nil, withPath(path, err)
	}
	removeDumps(dir)
	d.ballast.hold()
	d.finishCheck(depth)
	if d.Tip() == nil {
		_ = disk.SyncDir(dir) // not every file system can
	}
	return d, nil
}

// catchDamage runs f, and turns the panics and memory faults that a damaged file causes into ErrDamaged.
func catchDamage(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, r)
		}
	}()
	return f()
}

func (d *DB) resume(tx *bbolt.Tx) error {
	if meta := readMeta(tx); meta.Genesis != nil && peer.ID(meta.Owner) != d.owner {
		return fmt.Errorf("it belongs to peer %s, and the key is that of %s: use that peer's --peer-key, or another --data-dir", peer.ID(meta.Owner), d.owner)
	}
	return d.load(tx)
}

func checkFormat(tx *bbolt.Tx) error {
	b := tx.Bucket(bucketMeta)
	if b == nil {
		return nil
	}
	switch version, err := strconv.ParseUint(string(b.Get(keyVersion)), 10, 32); {
	case err != nil || version == 0:
		return fmt.Errorf("%w: it has no format version", ErrDamaged)
	case version > formatVersion:
		return fmt.Errorf("it has format version %d, and this program reads up to version %d: use a newer release", version, formatVersion)
	}
	return nil
}

func (d *DB) load(tx *bbolt.Tx) error {
	if err := checkFormat(tx); err != nil {
		return err
	}
	meta := readMeta(tx)
	if meta.Genesis == nil {
		return nil
	}
	var err error
	if d.net, err = rules.ParseNetwork(meta.Genesis); err != nil {
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if err := d.loadEras(tx); err != nil {
		return err
	}
	header, err := d.storedHeader(meta)
	if err != nil {
		return err
	}
	if err := header.CheckRules(); err != nil {
		return err
	}
	d.restoring.Store(meta.Restoring)
	d.rivals.Store(new(parseRivals(meta.Rivals)))
	d.cacheMeta(meta)
	d.machine = rules.Load(d.net, openState(tx, meta))
	d.publish(d.newTip(header))
	return nil
}

func (d *DB) storedHeader(meta *pb.Meta) (rules.Header, error) { return d.parseStored(meta.Tip) }

func (d *DB) parseStored(raw []byte) (rules.Header, error) {
	var signed pb.Signed
	if err := proto.Unmarshal(raw, &signed); err != nil {
		return rules.Header{}, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	header, err := d.net.ParseHeader(&signed)
	if err != nil {
		return rules.Header{}, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return header, nil
}

func readMeta(tx *bbolt.Tx) *pb.Meta {
	meta := &pb.Meta{}
	if b := tx.Bucket(bucketMeta); b != nil {
		if err := proto.Unmarshal(b.Get(keyMeta), meta); err != nil {
			panic(err)
		}
	}
	return meta
}

func openState(tx *bbolt.Tx, meta *pb.Meta) *state {
	s := &state{bucket: tx.Bucket(bucketState[meta.SecondBucket]), size: meta.StateBytes}
	copy(s.lattice[:], meta.Lattice)
	return s
}

func (d *DB) newTip(header rules.Header) *Tip {
	return &Tip{Header: header, View: d.machine.View(), Due: d.machine.Due(), Superseded: make(chan struct{})}
}

func (d *DB) publish(tip *Tip) {
	d.net.Hold(tip.Header.Next)
	if old := d.tip.Swap(tip); old != nil {
		close(old.Superseded)
	}
}

// Close waits for reads and writes under way.
func (d *DB) Close() error {
	d.StopCheck()
	d.checking.Wait()
	d.endLingering(func(*lingering) bool { return true })
	err := d.bolt.Close()
	if err == nil {
		d.noteClosed()
	}
	return err
}

// Tip returns the newest committed Tip, or nil for an empty replica.
func (d *DB) Tip() *Tip { return d.tip.Load() }

// Network returns the replica's network, or nil if it has none yet.
func (d *DB) Network() *rules.Network { return d.net }

// Adopt gives an empty replica its network, and sets Restoring. Both are stored with the first commit.
func (d *DB) Adopt(net *rules.Network, restoring bool) {
	d.net, d.machine = net, nil
	d.restoring.Store(restoring)
}

// Restoring reports whether the replica came from peers, and its owner may have signed entries or votes that it lacks.
func (d *DB) Restoring() bool { return d.restoring.Load() }

// Restored records on disk that the owner may sign again, so that Restoring is false from now on.
func (d *DB) Restored() error {
	d.restoring.Store(false)
	err := d.write(func(*writer) error { return nil })
	if err != nil {
		d.restoring.Store(true)
	}
	return err
}

func (d *DB) cacheMeta(meta *pb.Meta) {
	waived := meta.Waived
	d.signed.Store(meta.Signed)
	d.waived.Store(&waived)
}

// Signed reports whether the owner has signed entries of this replica as the sole voter, and still is that.
func (d *DB) Signed() bool { return d.signed.Load() }

// Waived reports whether the sole voter's operator has given up the entries that only this peer holds.
func (d *DB) Waived(id peer.ID) bool {
	waived := d.waived.Load()
	return waived != nil && slices.ContainsFunc(*waived, func(other []byte) bool { return peer.ID(other) == id })
}

// SetWaived stores what Waived reports.
func (d *DB) SetWaived(id peer.ID, waived bool) error {
	return d.write(func(w *writer) error {
		ids := slices.DeleteFunc(w.meta.Waived, func(other []byte) bool { return peer.ID(other) == id })
		if waived {
			ids = append(ids[max(len(ids)+1-maxWaived, 0):], []byte(id))
		}
		w.meta.Waived = ids
		return nil
	})
}

func (d *DB) view(f func(*bbolt.Tx) error) error {
	return catchDamage(func() error { return d.bolt.View(f) })
}

// Read runs f on the state. The keys and values that f reads are valid only until it returns.
func (d *DB) Read(f func(rules.Reader) error) error {
	return d.view(func(tx *bbolt.Tx) error { return f(openState(tx, readMeta(tx))) })
}

func heightKey(height uint64) []byte { return binary.BigEndian.AppendUint64(nil, height) }

// hashAt returns the hash of the header at a height up to tip's, or nil if that entry has been pruned.
func hashAt(tx *bbolt.Tx, tip rules.Header, height uint64) []byte {
	if height == tip.Height {
		return tip.Hash[:]
	}
	if signed := headerAt(tx, height); signed != nil {
		hash := rules.Hash("header", signed.Body)
		return hash[:]
	}
	return nil
}

func headerAt(tx *bbolt.Tx, height uint64) *pb.Signed {
	var entry pb.Entry
	if err := proto.Unmarshal(tx.Bucket(bucketLog).Get(heightKey(height)), &entry); err != nil {
		panic(err)
	}
	return entry.Header
}
