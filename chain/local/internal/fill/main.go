// Command fill puts many small blobs into the data directory of a stopped node that is alone in its network.
// The benchmark in internal/testkit/bench runs it:
//
//	fill DIRECTORY KEY_FILE COUNT
//
// The ledger's rules and the store do the work, in large commits and without signatures. Blob number i is
// i in decimal, padded with zeros to 100 bytes, and the even ones are kept. Never use it on a real network.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/store" //nolint:depguard // a test rig, which is here because it needs ledgerdb
)

const (
	blobSize = 100
	// bbolt splits pages only at a commit, so a batch adds no more blobs than there are.
	firstBatch, largestBatch = 1000, 100_000
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "fill:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) != 3 {
		return errors.New("give a data directory, its key file and the number of blobs")
	}
	count, err := strconv.Atoi(args[2])
	if err != nil {
		return err
	}
	key, err := p2p.LoadKey(args[1])
	if err != nil {
		return err
	}
	if err := fill(args[0], key, count); err != nil {
		return err
	}
	return errors.Join(compact(filepath.Join(args[0], ledgerdb.FileName)), compact(filepath.Join(args[0], "index.db")))
}

type filler struct {
	key    crypto.PrivKey
	owner  []byte
	ledger *ledgerdb.DB
	store  *store.Store
}

func fill(dir string, key crypto.PrivKey, count int) (err error) {
	self, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return err
	}
	f := filler{key: key}
	// The log keeps one entry, so that a node that joins takes a snapshot.
	if f.ledger, err = ledgerdb.Open(dir, self, ledgerhook.Settings{KeepEntries: 1}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.ledger.Close()) }()
	if f.store, err = store.Open(dir, store.Options{Owner: self.String()}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.store.Close()) }()
	usage, err := f.store.Usage()
	if tip := f.ledger.Tip(); err != nil || tip == nil || len(tip.Members()) != 1 || usage.Blobs > 0 {
		return errors.Join(err, errors.New("the node must have founded a network, be alone in it, and have no blobs"))
	}
	f.owner = f.ledger.Tip().Profile(self).Account
	for from := 0; from < count; {
		to := min(from+min(max(from, firstBatch), largestBatch), count)
		if err := f.add(from, to); err != nil {
			return err
		}
		fmt.Fprintln(os.Stderr, "fill:", to, "blobs")
		from = to
	}
	return nil
}

type blob struct {
	id     codec.BlobID
	root   [32]byte
	kept   bool
	writes [2]store.Write
	ref    store.Ref
}

func encode(layout codec.Layout, shards, number int) (*blob, error) {
	encoded, err := codec.Encode(context.Background(), bytes.NewReader(fmt.Appendf(nil, "%0*d", blobSize, number)), layout, codec.Options{})
	if err != nil {
		return nil, err
	}
	meta, all := encoded.Metadata(), codec.ShardRange(0, shards)
	b := &blob{id: meta.ID(), root: meta.Root(), kept: number%2 == 0}
	for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
		var data bytes.Buffer
		err = errors.Join(err, encoded.WriteSlivers(&data, axis, codec.Place(b.id, shards).Slivers(axis, all)))
		b.writes[axis] = store.Write{ID: b.id, Axis: axis, Shards: all, Data: data.Bytes()}
	}
	b.writes[0].Metadata = meta.Part(all)
	return b, errors.Join(err, encoded.Close())
}

func (f filler) add(from, to int) error {
	shards := f.ledger.Network().Shards
	layout, err := codec.NewLayout(shards, blobSize)
	blobs := make([]*blob, to-from)
	for i := 0; i < len(blobs) && err == nil; i++ {
		blobs[i], err = encode(layout, shards, from+i)
	}
	if err != nil {
		return err
	}
	slices.SortFunc(blobs, func(a, b *blob) int { return bytes.Compare(a.id[:], b.id[:]) })
	if err := f.certify(blobs); err != nil {
		return err
	}
	var writes []store.Write
	err = f.store.Update(func(tx *store.Tx) error {
		for _, b := range blobs {
			if err := tx.PutRef(b.id, blobSize, b.ref); err != nil {
				return err
			}
			writes = append(writes, b.writes[:]...)
		}
		return f.moveCursor(tx)
	})
	if err != nil {
		return err
	}
	return f.store.Write(writes)
}

// certify puts the blobs on the ledger, and gives each the registration that a node would make of its events.
func (f filler) certify(blobs []*blob) error {
	var refused error
	err := f.ledger.Sequence(f.key, time.Now(), func(step *rules.Step) [][]byte {
		for _, b := range blobs {
			o, err := step.Preload(f.owner, blobSize, b.root, f.ledger.Network().MaxEpochsAhead, b.kept)
			if refused = err; err != nil {
				break
			}
			b.ref = store.Ref{
				Object: store.ObjectID(o.Id), End: store.Epoch(o.Storage.End), Deletable: true,
				CertifiedEpoch: store.Epoch(o.Blob.CertifiedEpoch), Event: store.EventID{Transaction: [32]byte(o.Blob.CertifiedBy)},
			}
			if b.kept {
				b.ref.End = store.UnknownEnd
			}
		}
		return [][]byte{[]byte("preloaded")} // without a transaction there would be no entry
	})
	return errors.Join(refused, err)
}

// moveCursor makes the node's stored position say that it has followed the ledger to its tip.
func (f filler) moveCursor(tx *store.Tx) (err error) {
	var position map[string]json.RawMessage
	if err := json.Unmarshal(tx.Value("position"), &position); err != nil {
		return err
	}
	if position["cursor"], err = json.Marshal(ledgerdb.CursorAt(f.ledger.Tip().Header)); err != nil {
		return err
	}
	stored, err := json.Marshal(position)
	return errors.Join(err, tx.SetValue("position", stored))
}

// compact drops a file's free pages. Large commits leave about half of it free, as one blob at a time does not.
func compact(path string) error {
	from, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	to, err := bbolt.Open(path+".new", 0o600, &bbolt.Options{NoSync: true, PageSize: from.Info().PageSize})
	if err != nil {
		return errors.Join(err, from.Close())
	}
	if err := errors.Join(bbolt.Compact(to, from, 16<<20), to.Sync(), to.Close(), from.Close()); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
