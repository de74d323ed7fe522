package local

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

func TestConformance(t *testing.T) {
	for size, ways := range map[int][]string{3: {"founder", "member", "client", "relayed client"}, 4: {"member", "relayed client"}} {
		for _, way := range ways {
			t.Run(fmt.Sprint(size, " nodes/", way), func(t *testing.T) {
				t.Parallel()
				chaintest.Run(t, func(t *testing.T) chaintest.Network { return conformanceNetwork(t, size, way) })
			})
		}
	}
}

// conformanceNetwork has a sole voter with three nodes, and four voters with four.
func conformanceNetwork(t *testing.T, size int, way string) chaintest.Network {
	var nodes []*node
	for range size {
		nodes = append(nodes, plainNode(t))
	}
	nodes[0].cfg.Genesis.Shards = 12 // so that no node has over a third
	found(t, nodes...)
	founder, local := nodes[0], nodes[1]
	if way == "founder" {
		local = founder
	}
	network := chaintest.Network{
		Reader: local, Follower: local, Owner: local.Account(), Other: nodes[2].Account(),
		StartChange: func(ctx context.Context) error {
			_, err := founder.Account().AdvanceEpoch(ctx)
			return err
		},
	}
	for _, n := range nodes {
		network.Nodes = append(network.Nodes, chaintest.Node{Key: n.identity.BLS, Operator: n})
	}
	var remote *Remote
	switch way {
	case "client":
		remote = dial(t, "", local)
	case "relayed client":
		remote = dial(t, founder.id, local)
	default:
		return network
	}
	network.Reader, network.Owner = remote, remote.Account(chain.NewWallet(seed()))
	ok(t, founder.Account().Allow(t.Context(), network.Owner.Address()))
	return network
}

func TestEveryKindOfPeerKeyFoundsAndJoins(t *testing.T) {
	for _, kind := range []int{crypto.ECDSA, crypto.RSA, crypto.Ed25519, crypto.Secp256k1} {
		founder := newNode(t, newKey(kind), ledgerhook.Settings{}).boot()
		member := newNode(t, newKey(kind), ledgerhook.Settings{}).boot(founder)
		ok(t, founder.Account().Admit(t.Context(), member.id, 0))
		founder.sees(member.register())
	}
}

func TestANetworkGrowsAndReplacesItsFounder(t *testing.T) {
	ctx, founder := t.Context(), plainNode(t).boot()
	admin := founder.Account()
	if s := founder.state(); !founder.Founded() || s.Epoch != 1 || s.Changing || s.Previous != nil || s.MaxEpochsAhead != 53 {
		t.Fatalf("a new network has state %+v", s)
	}
	refused(t, admin.Retire(ctx, founder.id), nil, "last node with stake")
	a, b := plainNode(t), plainNode(t)
	refused(t, admin.Admit(ctx, a.id, 0), chain.ErrNotMember, "--join", founder.id.String())

	a.boot(founder)
	b.boot(a) // any node will do
	if others := founder.state().Others; len(others) != 2 || others[0].Stake != 0 || a.Founded() || b.Founder() != founder.id {
		t.Fatalf("candidates: %+v", others)
	}
	refused(t, errOf(a.Account().Reserve(ctx, 1, 1)), chain.ErrNotAllowed, "walrus allow "+a.Account().Address().String())
	refused(t, a.SyncDone(ctx, 1), chain.ErrNotMember)
	ok(t, admin.Admit(ctx, a.id, 0))
	ok(t, admin.Admit(ctx, b.id, 3000))
	refused(t, a.Account().Admit(ctx, a.id, 1<<40), chain.ErrNotAllowed, "founder")
	a.register()

	epoch := must(admin.AdvanceEpoch(ctx))
	weights := func() (all []int) {
		for _, n := range []*node{founder, a, b} {
			all = append(all, founder.state().Current.ShardsOf(n.id).Len())
		}
		return all
	}
	if got := weights(); epoch != 2 || !slices.Equal(got, []int{2, 2, 6}) {
		t.Fatalf("epoch %d has weights %v", epoch, got)
	}
	ok(t, b.SyncDone(ctx, epoch))
	_, err := admin.AdvanceEpoch(ctx)
	refused(t, err, chain.ErrChangeUnderWay, "6 of 10", a.id.String(), founder.id.String())
	ok(t, a.SyncDone(ctx, epoch))

	ok(t, admin.Retire(ctx, founder.id))
	for range 3 {
		changeEpoch(t, founder, a, b)
	}
	if others, got := founder.state().Others, weights(); len(others) != 1 || !others[0].Retired || !slices.Equal(got, []int{0, 2, 8}) {
		t.Fatalf("after the founder retired: weights %v, others %+v", got, others)
	}
	b.sees(founder.register())
}

func TestEpochsAdvanceOnTheTimer(t *testing.T) {
	n := plainNode(t)
	n.cfg.Genesis.EpochDuration = 40 * time.Millisecond
	n.boot()
	var got []string
	for cursor := (chain.Cursor{Checkpoint: 1}); len(got) < 8; {
		batch := must(n.Events(t.Context(), cursor))
		for _, event := range batch.Events {
			got = append(got, fmt.Sprintf("%T %d", event.Body, event.Epoch))
			if event.Body == (chain.EpochChangeStart{}) {
				ok(t, n.SyncDone(t.Context(), event.Epoch))
			}
		}
		cursor = batch.Cursor
	}
	want := []string{
		"chain.EpochParametersSelected 2", "chain.EpochChangeStart 2", "chain.EpochChangeDone 2", "chain.ShardsReceived 2",
		"chain.EpochParametersSelected 3", "chain.EpochChangeStart 3", "chain.EpochChangeDone 3", "chain.ShardsReceived 3",
	}
	if !slices.Equal(got[:8], want) {
		t.Fatalf("events: %q", got)
	}
}

func TestRestartKeepsEverything(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	founder, member := nodes[0], nodes[1]
	blob, network := member.register(), founder.state().Network
	cursor := must(member.Head(t.Context()))
	founder.shutDown()
	member.shutDown()
	_, err := member.Events(t.Context(), cursor)
	refused(t, err, chain.ErrUnavailable, "closed")

	member.cfg.Identity.Capacity = 1 << 30
	member.boot() // with the founder away
	must(member.Blob(t.Context(), blob.ID))
	member.shutDown()
	founder.boot()
	member.boot(founder)
	if founder.Founded() || founder.state().Network != network {
		t.Fatal("the founder made a new network")
	}
	settle(t, founder, member)
	if batch := must(member.Events(t.Context(), cursor)); batch.Events[0].Body != (chain.StateChanged{}) {
		t.Fatalf("a new address gave events %+v", batch.Events)
	}
	if got := founder.state().Capacity; got != 2<<30 {
		t.Fatalf("capacity is %d with half the shards on a 1 GiB node", got)
	}
}

func TestMembersFindAFounderThatMoved(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	nodes[0].shutDown()
	nodes[1].sees(nodes[0].boot().register())
}

func TestOpenRefusesWhatIsNotItsOwn(t *testing.T) {
	ctx, ours, theirs := t.Context(), plainNode(t).boot(), plainNode(t).boot()
	network := ours.state().Network
	twin := newNode(t, ours.peerKey, ledgerhook.Settings{})
	twin.cfg.Dir = ours.cfg.Dir
	refused(t, twin.tryStart(ctx), nil, "in use by another process")
	ours.shutDown()

	stranger := plainNode(t)
	stranger.cfg.Dir = ours.cfg.Dir
	refused(t, stranger.tryStart(ctx), nil, "belongs to peer "+ours.id.String())
	ours.settings.PeerTimeout = time.Minute
	refused(t, ours.tryStart(ctx, theirs), ErrWrongNetwork, network.String(), theirs.state().Network.String())
	ours.cfg.Network = theirs.state().Network
	refused(t, ours.tryStart(ctx), ErrWrongNetwork)

	ours.cfg.Network = network
	path := filepath.Join(ours.cfg.Dir, "ledger.db")
	ok(t, os.WriteFile(path, slices.Repeat([]byte("junk"), 8192), 0o600))
	refused(t, ours.tryStart(ctx), nil, "--join")
	ok(t, os.Remove(path))
	refused(t, ours.tryStart(ctx), nil, "is missing", "--join")
	refused(t, ours.tryStart(ctx, theirs), ErrWrongNetwork)

	for _, shards := range []int{0, 3, 10001} {
		n := plainNode(t)
		n.cfg.Genesis.Shards = shards
		refused(t, n.tryStart(ctx), nil, "use 4 to 10000")
	}
}

func TestJoinRetriesUntilItsContextEnds(t *testing.T) {
	t.Parallel()
	founder, joiner := plainNode(t).boot(), plainNode(t)
	ok(t, founder.Close()) // its host stays, at the same address
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	refused(t, joiner.tryStart(ctx, founder), context.DeadlineExceeded, "cannot join", founder.id.String())

	var group errgroup.Group
	group.Go(func() error { return joiner.tryStart(t.Context(), founder) })
	founder.Ledger = must(Open(t.Context(), founder.cfg))
	ok(t, group.Wait())
	joiner.sees(founder.register())
}

func TestANewNodeStartsFromAMembersSnapshot(t *testing.T) {
	t.Parallel()
	ctx, settings := t.Context(), ledgerhook.Settings{KeepEntries: 3, PeerTimeout: brisk.PeerTimeout}
	nodes := newNetwork(t, 3, settings)
	founder, member, sleeper := nodes[0], nodes[1], nodes[2]
	gone := founder.register()
	sleeper.sees(gone)
	sleeper.shutDown()
	ok(t, errOf(founder.Account().Delete(ctx, gone.ID)))
	const count = pageObjects + 10
	var group errgroup.Group
	group.SetLimit(100)
	for range count {
		group.Go(func() error { return errOf(founder.Account().Register(ctx, chaintest.Registration(1, 1, false))) })
	}
	ok(t, group.Wait())
	if entries := founder.height(); entries >= count {
		t.Errorf("%d concurrent transactions took %d entries", count, entries)
	}
	settle(t, founder, member)
	founder.shutDown()

	fresh := newNode(t, newKey(crypto.Ed25519), settings).boot(member)
	_, err := fresh.Events(ctx, chain.Cursor{})
	if refused(t, err, chain.ErrPruned); errors.Is(err, chain.ErrForked) {
		t.Fatalf("a log that is only too short passes for a fork: %v", err)
	}
	registered := 0
	cursor := must(fresh.Snapshot(ctx, func(events []chain.Event) error {
		registered += len(events)
		return nil
	}))
	listed := must(dial(t, "", fresh).Account(founder.identity.Wallet).Blobs(ctx))
	if registered != 1+count || len(listed) != count || cursor.Checkpoint != member.height() {
		t.Fatalf("%d events and %d objects at %v, for %d blobs at %d", registered, len(listed), cursor, count, member.height())
	}
	stop := errors.New("stop")
	_, err = fresh.Snapshot(ctx, func([]chain.Event) error { return stop })
	refused(t, err, stop)

	sleeper.boot().sees(listed[0])
	_, err = sleeper.Blob(ctx, gone.ID)
	refused(t, err, chain.ErrNoObject)
	fresh.shutDown()
	settle(t, founder.boot(), member, sleeper, fresh.boot(member))
	if left := must(filepath.Glob(filepath.Join(member.dir, "ledger.snapshot-*"))); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestAFailedCommitLosesNothing(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder, member := t.Context(), nodes[0], nodes[1]
	full := errors.New("no space left on device")

	// The first failure spends the reserve file and goes through.
	disarm := failpoint.Arm(founder.dir, ledgerhook.Commit, failpoint.Nth(1, full))
	founder.register()
	disarm()
	if _, err := os.Stat(filepath.Join(founder.dir, "ledger.reserve")); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("the reserve is still there: %v", err)
	}

	before := founder.state()
	disarm = failpoint.Arm(founder.dir, ledgerhook.Commit, func() error { return full })
	_, err := founder.Account().AdvanceEpoch(ctx)
	refused(t, err, chain.ErrUnavailable, "no space left")
	refused(t, errOf(member.Account().Reserve(ctx, 100, 1)), chain.ErrUnavailable, "disk")
	disarm()

	var failures atomic.Int32
	defer failpoint.Arm(member.dir, ledgerhook.Commit, func() error {
		if failures.Add(1) <= 3 {
			return full
		}
		return nil
	})()
	founder.register()
	settle(t, founder, member)
	if after := member.state(); after.Epoch != before.Epoch || after.Used != 2*before.Used {
		t.Fatalf("failed transactions left a trace: epoch %d, %d used", after.Epoch, after.Used)
	}
}

func TestAFloodOfCandidatesKeepsNobodyOut(t *testing.T) {
	t.Parallel()
	settings := ledgerhook.Settings{Announcements: 1, PeerTimeout: brisk.PeerTimeout}
	founder := newNode(t, newKey(crypto.Ed25519), settings).boot()
	newNode(t, newKey(crypto.Ed25519), settings).boot(founder)
	founder.door.strangers.SetBurst(0) // as if a flood took every token that came
	honest := newNode(t, newKey(crypto.Ed25519), settings).boot(founder)
	refused(t, honest.announce(t.Context()), chain.ErrUnavailable, "walrus admit "+honest.id.String())
	refused(t, founder.Account().Admit(t.Context(), honest.id, 0), chain.ErrNotMember)
	chaintest.Eventually(t, func() error { return founder.Account().Admit(t.Context(), honest.id, 0) })
}

func TestRevokeReleasesAllThatAnAccountHolds(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder, member := t.Context(), nodes[0], nodes[1]
	blob := member.register()
	var group errgroup.Group
	for range 300 { // more than one transaction releases
		group.Go(func() error { return errOf(member.Account().Reserve(ctx, 1, 1)) })
	}
	ok(t, group.Wait())
	cursor := must(member.Head(ctx))
	ok(t, founder.Account().Revoke(ctx, member.Account().Address()))
	settle(t, founder, member)
	events := must(member.Events(ctx, cursor)).Events
	if used := member.state().Used; used != 0 || len(events) != 1 || events[0].Body != (chain.BlobDeleted{BlobID: blob.BlobID, Object: blob.ID}) {
		t.Fatalf("%d bytes used, and events %+v", used, events)
	}
	refused(t, errOf(member.Account().Reserve(ctx, 1, 1)), chain.ErrNotAllowed, "revoked")
}
