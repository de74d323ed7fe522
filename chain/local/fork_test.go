package local

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

// fork starts the founder on an old copy while the member is away, and then the
// member. Only the member's history has original, and only the founder's has newer.
func fork(t *testing.T, founder, member *node) (original, newer chain.Blob) {
	t.Helper()
	restore := backUp(t, founder)
	original = founder.register()
	member.sees(original)
	member.shutDown()
	restore()
	newer = founder.boot().register()
	ok(t, founder.Fork())
	member.boot(founder).awaitFork(founder)
	founder.awaitFork(member)
	return original, newer
}

// agree waits until the nodes hold one history, and none reports a fork.
func agree(t *testing.T, nodes ...*node) {
	t.Helper()
	settle(t, nodes...)
	for _, n := range nodes {
		chaintest.Eventually(t, n.Fork)
	}
}

func TestBothSidesReportAForkAlsoWhenStopped(t *testing.T) {
	t.Parallel()
	logged, nodes := watchLog(t), newNetwork(t, 2, brisk)
	founder, member := nodes[0], nodes[1]
	original, _ := fork(t, founder, member)
	logged("forked", member.id.String(), "Delete nothing")
	refused(t, founder.Fork(), chain.ErrForked, "forked", member.id.String(), "keep the file")
	refused(t, member.Fork(), chain.ErrForked, "forked", "the founder "+founder.id.String(), "keep the file")
	_, err := member.Head(t.Context())
	refused(t, err, chain.ErrForked)
	refused(t, errOf(member.Account().Reserve(t.Context(), 1, 1)), chain.ErrUnavailable, "forked")
	must(member.Blob(t.Context(), original.ID))

	member.shutDown()
	founder.shutDown()
	refused(t, Inspect(founder.dir), chain.ErrForked)
	refused(t, Inspect(member.dir), chain.ErrForked)
	refused(t, founder.boot().Fork(), chain.ErrForked)

	// The member is gone for good.
	chaintest.Eventually(t, func() error { return founder.Account().Retire(t.Context(), member.id) })
	ok(t, founder.Fork())
	founder.shutDown()
	ok(t, Inspect(founder.dir))
}

func TestAFounderThatForkedIsRestoredFromItsMember(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 3, brisk)
	founder, member, misled := nodes[0], nodes[1], nodes[2]
	misled.shutDown()
	original, newer := fork(t, founder, member)
	misled.boot(founder).sees(newer)

	founder.renameLedger("ledger.db.1")
	founder.boot(member).sees(original)
	misled.renameLedger("ledger.db.1")
	misled.boot(founder)
	agree(t, founder, member, misled) // the member needs no restart
	misled.sees(member.register())
}

func TestTheWrongWayOutOfAForkCanBeUndone(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder, member := t.Context(), nodes[0], nodes[1]
	original, newer := fork(t, founder, member)
	good := member.cursor()
	member.renameLedger("ledger.db.1")
	agree(t, founder, member.boot(founder))
	member.sees(newer)
	_, err := member.Events(ctx, good)
	refused(t, err, chain.ErrForked)
	wrong := member.cursor()

	member.swapLedger("ledger.db.1")
	founder.renameLedger("ledger.db.1")
	founder.boot(member.boot())
	agree(t, founder, member)
	for _, n := range nodes {
		must(n.Blob(ctx, original.ID))
		_, err := n.Events(ctx, wrong)
		refused(t, err, chain.ErrForked)
	}
	founder.sees(member.register())

	// And back again, to the history in the founder's renamed file.
	founder.swapLedger("ledger.db.1")
	member.renameLedger("ledger.db.2")
	member.boot(founder.boot()).sees(newer)
	agree(t, founder, member)
}

func TestASnapshotDoesNotEndAFork(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, ledgerhook.Settings{KeepEntries: 4, PeerTimeout: brisk.PeerTimeout})
	founder, member := nodes[0], nodes[1]
	original, _ := fork(t, founder, member)
	for range 10 { // until nothing in the founder's log shows the fork
		founder.register()
	}
	refused(t, member.catchUp(t.Context(), founder.id, founder.height()), chain.ErrForked)
	must(member.Blob(t.Context(), original.ID))
}

func TestADamagedLedgerIsFoundAndRefusedUntouched(t *testing.T) {
	t.Parallel()
	n := plainNode(t).boot()
	var last chain.Blob
	for range 30 {
		last = n.register()
	}
	refused(t, Inspect(n.dir), nil, "in use")
	n.shutDown()
	ok(t, Inspect(n.dir))
	ok(t, Inspect(t.TempDir()))
	good := must(os.ReadFile(filepath.Join(n.dir, ledgerdb.FileName)))
	put := func(content []byte) (path string) {
		n.cfg.Dir = t.TempDir()
		path = filepath.Join(n.cfg.Dir, ledgerdb.FileName)
		ok(t, os.WriteFile(path, content, 0o600))
		return path
	}
	otherID := last.BlobID
	otherID[0]++
	for _, bad := range [][]byte{good[:100], good[:4096], good[:8192], good[:20000], good[:40960], bytes.ReplaceAll(good, last.BlobID[:], otherID[:])} {
		path := put(bad)
		refused(t, Inspect(n.cfg.Dir), ledgerdb.ErrDamaged, "Delete nothing", "--join")
		refused(t, n.tryStart(t.Context()), ledgerdb.ErrDamaged, "Delete nothing", "--join")
		if !bytes.Equal(bad, must(os.ReadFile(path))) {
			t.Fatal("a damaged file was changed")
		}
	}
	put(nil)
	refused(t, Inspect(n.cfg.Dir), ledgerdb.ErrDamaged)

	// Whichever page is overwritten, either that is reported or the page was free.
	random, size, found := rand.NewChaCha8([32]byte{}), os.Getpagesize(), 0
	good = good[:len(bytes.TrimRight(good, "\x00"))/size*size+4*size]
	for at := 2 * size; at < len(good); at += size {
		bad := slices.Clone(good)
		_, _ = random.Read(bad[at : at+size])
		put(bad)
		if err := Inspect(n.cfg.Dir); err != nil {
			if found++; !strings.Contains(err.Error(), "damaged") {
				t.Fatalf("page %d: %v", at/size, err)
			}
			continue
		}
		db := must(ledgerdb.Open(n.cfg.Dir, n.id, ledgerhook.Settings{}))
		if events := must(db.Events(chain.Cursor{}, db.Tip())).Events; len(events) < 30 {
			t.Fatalf("page %d: %d events are left", at/size, len(events))
		}
		ok(t, db.Close())
	}
	if found == 0 {
		t.Fatal("no damage was found")
	}
}
