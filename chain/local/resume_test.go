package local

import (
	"bytes"
	"context"
	"io"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

// preload certifies blobs of the sizes below count on a sole voter, in an entry that no other node can replay.
func (n *node) preload(owner chain.Address, count int, epochs uint32, keep bool) {
	ok(n.t, n.db.Sequence(n.peerKey, time.Now(), func(step *rules.Step) [][]byte {
		for size := range int64(count) {
			must(step.Preload(owner[:], size, [32]byte{}, epochs, keep))
		}
		return [][]byte{{0}}
	}))
}

func TestANodeResumesTheSnapshotThatItBeganBeforeARestart(t *testing.T) {
	t.Parallel()
	settings := ledgerhook.Settings{KeepEntries: 100}
	founder, joiner := newNode(t, newKey(crypto.Ed25519), settings).boot(), newNode(t, newKey(crypto.Ed25519), settings)
	founder.preload(founder.Account().Address(), 1000, 1, false)
	for founder.height() <= replayLimit {
		founder.preload(chain.Address{}, 0, 1, false)
	}
	dump, db := must(founder.db.DumpFor(nil)), must(ledgerdb.Open(joiner.cfg.Dir, joiner.id, settings))
	var first []*pb.Record
	for page, err := range dump.Pages() {
		first = must(page, err)
		break
	}
	last := first[len(first)-1].Key
	refused(t, db.Install(dump.Header, func() (page []*pb.Record, err error) {
		if page, first = first, nil; page == nil {
			err = io.ErrUnexpectedEOF
		}
		return page, err
	}), io.ErrUnexpectedEOF)
	ok(t, db.Close())
	dump.Linger()
	dump.Release()
	later := founder.register()

	joiner.boot(founder).sees(later)
	// Had it started over, its log would begin after the later entry.
	must(joiner.db.Entries(dump.Header.Height, joiner.db.Tip()))

	// A state that the node no longer has is not continued.
	s := must(dial(t, "", founder).link.openSnapshot(t.Context(), founder.id, &pb.GetSnapshot{StateDigest: dump.Header.StateDigest, After: last}))
	defer s.conn.Reset()
	if page := must(s.next()); s.resumed || bytes.Compare(page[0].Key, last) > 0 {
		t.Errorf("another state was sent from key %x", page[0].Key)
	}
}

func TestASnapshotThatBreaksOffIsFinishedByItsSender(t *testing.T) {
	t.Parallel()
	settings := ledgerhook.Settings{KeepEntries: 100}
	founder := newNode(t, newKey(crypto.Ed25519), settings).boot()
	founder.preload(founder.Account().Address(), 1000, 1, false)
	for founder.height() <= replayLimit {
		founder.preload(chain.Address{}, 0, 1, false)
	}
	member, joiner := newNode(t, newKey(crypto.Ed25519), settings).boot(founder), newNode(t, newKey(crypto.Ed25519), settings)
	settle(t, founder, member)

	// The first transfer breaks off, from whichever node it comes, and by then both have a later state.
	began, broken := founder.height(), atomic.Bool{}
	for _, sender := range []*node{founder, member} {
		defer failpoint.Arm(sender.dir, ledgerhook.SnapshotPage, func() error {
			if broken.Swap(true) {
				return nil
			}
			member.sees(founder.register())
			return io.ErrClosedPipe
		})()
	}
	joiner.boot(founder, member)
	settle(t, founder, joiner)
	// Had it started over, its log would begin after the later entry.
	must(joiner.db.Entries(began, joiner.db.Tip()))
}

func TestASnapshotWhoseReaderLeavesStaysForItsReturn(t *testing.T) {
	t.Parallel()
	founder := plainNode(t).boot()
	founder.preload(chain.Address{1}, 5000, 1, false) // more than a stream's first window
	link := dial(t, "", founder).link
	s := must(link.openSnapshot(t.Context(), founder.id, &pb.GetSnapshot{}))
	s.conn.Reset()
	founder.register()
	var again *incomingSnapshot
	chaintest.Eventually(t, func() (err error) { // a peer gets one snapshot at a time
		again, err = link.openSnapshot(t.Context(), founder.id, &pb.GetSnapshot{StateDigest: s.header.StateDigest, After: []byte("n")})
		return err
	})
	defer again.conn.Reset()
	if page := must(again.next()); !again.resumed || again.header.Hash != s.header.Hash || page[0].Key[0] != 'n' {
		t.Errorf("entry %d was continued by %d, from key %x", s.header.Height, again.header.Height, page[0].Key)
	}
}

func TestWhatExpiresIsListedAsASnapshotCountsIt(t *testing.T) {
	t.Parallel()
	n := plainNode(t).boot()
	n.preload(chain.Address{1}, 700, 1, false)
	n.preload(chain.Address{2}, 300, 1, false)
	n.preload(chain.Address{3}, 20, 2, false)
	n.preload(chain.Address{1}, 5, 1, true)
	ok(t, errOf(n.Account().Register(t.Context(), chaintest.Registration(1, 1, true))))
	r := dial(t, "", n)
	for end, want := range map[chain.Epoch]Expiry{2: {680, 700*699/2 - 20*19/2}, 3: {15, 20*19/2 - 5*4/2}, 54: {}} {
		for _, count := range []func(context.Context, chain.Epoch) (Expiry, error){r.listExpiring, r.expiringInSnapshot} {
			if got := must(count(t.Context(), end)); got != want {
				t.Errorf("epoch %d: %+v, want %+v", end, got, want)
			}
		}
	}
}

func TestPagesOfAnAccountsObjectsAreItsList(t *testing.T) {
	t.Parallel()
	n := plainNode(t).boot()
	n.preload(n.Account().Address(), pageObjects+7, 1, false)
	account := dial(t, "", n).Account(n.identity.Wallet)
	first, next, err := account.BlobPage(t.Context(), nil)
	ok(t, err)
	second, end, err := account.BlobPage(t.Context(), next)
	if ok(t, err); len(second) != 7 || len(end) != 0 || !slices.Equal(append(first, second...), must(account.Blobs(t.Context()))) {
		t.Errorf("pages of %d and %d objects, and then %x", len(first), len(second), end)
	}
}

// The faulty peer gets its turn before each transfer from the honest one, as when --join names both.
func TestAWrongBeginningOfASnapshotDoesNotSpoilEveryTransfer(t *testing.T) {
	t.Parallel()
	founder := plainNode(t).boot()
	founder.preload(chain.Address{1}, 200, 1, false) // more bytes than the longest key
	link := dial(t, "", founder).link
	for name, key := range map[string][]byte{
		"a record too many":            {1},
		"records left out":             []byte("n"),
		"a key too long for a request": bytes.Repeat([]byte{1}, maxRequest),
	} {
		db := must(ledgerdb.Open(t.TempDir(), "joiner", ledgerhook.Settings{}))
		db.Adopt(founder.db.Network(), false)
		var err error
		for round := 0; round < 2 && db.Tip() == nil; round++ {
			page := []*pb.Record{{Key: key, Value: []byte{1}}}
			refused(t, db.Install(founder.db.Tip().Header, func() (sent []*pb.Record, err error) {
				if sent, page = page, nil; sent == nil {
					err = io.ErrUnexpectedEOF
				}
				return sent, err
			}), io.ErrUnexpectedEOF)

			digest, after := db.Staged()
			var s *incomingSnapshot
			chaintest.Eventually(t, func() (err error) { // a peer gets one snapshot at a time
				s, err = link.openSnapshot(t.Context(), founder.id, &pb.GetSnapshot{StateDigest: digest, After: after})
				return err
			})
			if s.resumed {
				err = db.Resume(s.header, s.next)
			} else {
				err = db.Install(s.header, s.next)
			}
			s.conn.Reset()
		}
		if db.Tip() == nil {
			t.Errorf("%s: the honest peer's snapshot failed twice: %v", name, err)
		}
		ok(t, db.Close())
	}
}
