package ledgerdb

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// preloaded returns a ledger with several pages of records.
func preloaded(t *testing.T) *DB {
	d := founded(t, 100)
	ok(t, d.Sequence(key, start, func(step *rules.Step) [][]byte {
		for i := range pageRecords {
			must(step.Preload(account[:], int64(i), [32]byte{}, 1, false))
		}
		return [][]byte{{0}}
	}))
	return d
}

// pagesAfter serves at most limit pages of a dump.
func pagesAfter(dump *Dump, after []byte, limit int) func() ([]*pb.Record, error) {
	var pages [][]*pb.Record
	for page, err := range dump.PagesAfter(after) {
		pages = append(pages, must(page, err))
	}
	pages = pages[:min(limit, len(pages))]
	return func() (page []*pb.Record, err error) {
		if len(pages) == 0 {
			return nil, io.ErrUnexpectedEOF
		}
		page, pages = pages[0], pages[1:]
		return page, nil
	}
}

func TestASnapshotResumesAfterABreakAndARestart(t *testing.T) {
	d := preloaded(t)
	dump := must(d.DumpFor(nil))
	defer dump.Release()
	for _, tampered := range []bool{false, true} {
		replica := must(Open(t.TempDir(), self, d.settings))
		replica.Adopt(net, false)
		if err := replica.Install(dump.Header, pagesAfter(dump, nil, 1)); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatal(err)
		}
		_, first := replica.Staged()
		if err := replica.Resume(dump.Header, pagesAfter(dump, first, 1)); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatal(err)
		}
		if tampered { // as by a release that stages another snapshot, and knows nothing of the hint
			ok(t, replica.update(func(tx *bbolt.Tx) error { return tx.Bucket(bucketState[true]).Put(first, []byte{9}) }))
		}
		ok(t, replica.Close())

		replica = must(Open(replica.dir, self, d.settings))
		replica.Adopt(net, false)
		digest, second := replica.Staged()
		if !bytes.Equal(digest, dump.Header.StateDigest) || bytes.Compare(second, first) <= 0 || replica.Tip() != nil {
			t.Fatalf("staged %x up to %x, after %x", digest, second, first)
		}
		err := replica.Resume(dump.Header, pagesAfter(dump, second, 100))
		if left, _ := replica.Staged(); errors.Is(err, errBadSnapshot) != tampered || (replica.Tip() == nil) != tampered || left != nil {
			t.Fatalf("tampered is %t: error %v, tip %v, and %x still staged", tampered, err, replica.Tip(), left)
		}
		if tampered {
			ok(t, replica.Install(dump.Header, pagesAfter(dump, nil, 100)))
		}
		if _, records := snapshotOf(t, replica); len(records) < 3*pageRecords {
			t.Fatalf("the replica has %d records", len(records))
		}
		ok(t, replica.Close())
	}
}

func TestOnlyTheLatestBrokenTransfersLinger(t *testing.T) {
	d := founded(t, 100)
	var headers []rules.Header
	for size := range uint64(maxLingering + 1) {
		dump := must(d.DumpFor(nil))
		headers = append(headers, dump.Header)
		dump.Linger()
		dump.Release()
		sequence(t, d, reserveTx(size+1))
	}
	for i, header := range headers {
		dump := must(d.DumpFor(header.StateDigest))
		if dump.Release(); (dump.Header.Height == header.Height) != (i > 0) {
			t.Errorf("asked for entry %d, and got %d", header.Height, dump.Header.Height)
		}
	}
	if left := must(filepath.Glob(filepath.Join(d.dir, dumpPrefix+"*"))); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestALargeStateIsCheckedAfterTheStart(t *testing.T) {
	d := must(Open(t.TempDir(), self, founded(t, 100).settings))
	d.Adopt(net, false)
	ok(t, d.Apply(logOf(founded(t, 100), 0)))
	ok(t, d.write(func(w *writer) error {
		w.state.Put([]byte("z-large"), make([]byte, smallState))
		w.state.Put([]byte("z-small"), []byte{1})
		return w.signEntry(key, w.begin(start.UnixMilli()), start, nil)
	}))
	reopen := func() (err error) {
		ok(t, d.Close())
		next, err := Open(d.dir, self, d.settings)
		if err == nil {
			d = next
		}
		return err
	}
	ok(t, reopen())
	d.checking.Add(1) // a check that does not end, for which nothing waits after an orderly stop
	sequence(t, d, reserveTx(1))
	d.checking.Done()
	path := filepath.Join(d.dir, FileName)
	good := must(os.ReadFile(path))

	ok(t, d.update(func(tx *bbolt.Tx) error { return tx.Bucket(bucketState[false]).Delete([]byte("z-small")) }))
	ok(t, d.Close())
	ok(t, os.Chtimes(path, start, start)) // as a restore would
	d = must(Open(d.dir, self, d.settings))
	// The epoch is overdue, as after a restore, so the sole voter would sign at once.
	if err := d.Sequence(key, start.Add(2*time.Hour), func(*rules.Step) [][]byte { return nil }); !errors.Is(err, ErrDamaged) {
		t.Fatalf("an entry on the damaged file gave %v", err)
	}
	if _, _, err := d.Propose(d.Tip().Height()+1, start, nil); !errors.Is(err, ErrDamaged) {
		t.Fatalf("a proposal on the damaged file gave %v", err)
	}
	if err := d.Restored(); !errors.Is(err, ErrDamaged) {
		t.Fatalf("a write to the damaged file gave %v", err)
	}
	bad := must(os.ReadFile(path))
	if err := reopen(); !errors.Is(err, ErrDamaged) || !slices.Equal(bad, must(os.ReadFile(path))) {
		t.Fatalf("the next start gave %v, or changed the file", err)
	}
	ok(t, os.WriteFile(path, good, 0o600))
	if ok(t, reopen()); depthAtOpen(d.dir) != quick {
		t.Error("a good file stays suspect")
	}
	ok(t, d.Close())
}
