package local

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

func TestWithTheFounderAwayReadsGoOnAndWritesFail(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 3, brisk)
	ctx, founder, member, late := t.Context(), nodes[0], nodes[1], nodes[2]
	client := dial(t, "", founder)
	late.shutDown()
	blob := member.register()
	founder.shutDown()

	late.boot().sees(blob) // from the other member
	_, err := member.Head(ctx)
	refused(t, err, chain.ErrUnavailable, "founder "+founder.id.String())
	refused(t, errOf(member.Account().Reserve(ctx, 1, 1)), chain.ErrUnavailable, "founder")
	account := client.Account(member.identity.Wallet)
	must(client.State(ctx))
	must(client.Blob(ctx, blob.ID))
	refused(t, errOf(account.Reserve(ctx, 1, 1)), chain.ErrUnavailable, "founder")

	settle(t, founder.boot(), member)
	late.sees(member.register())
	ok(t, errOf(account.Reserve(ctx, 1, 1)))
}

func TestASilentFounderIsNotWaitedForTwice(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder, member := t.Context(), nodes[0], nodes[1]
	client := dial(t, "", member)
	account := client.Account(member.identity.Wallet)
	founder.host.SetStreamHandler(Protocol, func(network.Stream) {})

	must(client.State(ctx))
	if client.sources()[0] != member.id {
		t.Error("reads still go to the founder first")
	}
	refused(t, errOf(account.Reserve(ctx, 1, 1)), chain.ErrUnavailable, "does not answer")
	if client.link.knownSilence(ctx, client.Founder()) == nil {
		t.Error("the next write would wait for the founder again")
	}

	founder.host.SetStreamHandler(Protocol, founder.server.handle)
	chaintest.Eventually(t, func() error { return errOf(account.Reserve(ctx, 1, 1)) })
}

func TestAMemberThatCannotDialTheFounderGoesThroughAnother(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder := t.Context(), nodes[0]
	cutOff := newNode(t, newKey(crypto.Ed25519), brisk)
	cutOff.unreachable = founder.id
	cutOff.boot(nodes[1])
	ok(t, founder.Account().Admit(ctx, cutOff.id, 0))
	cutOff.sees(cutOff.register())
	if head := must(cutOff.Head(ctx)); head.Checkpoint != founder.height() {
		t.Fatalf("head is %v, and the founder at %d", head, founder.height())
	}
}

func TestAFounderRestoresTheLongestLog(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 3, brisk)
	ctx, founder, short, long := t.Context(), nodes[0], nodes[1], nodes[2]
	short.shutDown()
	blob := long.register() // only long has it
	long.shutDown()
	founder.loseDisk()

	founder.boot(short.boot())
	height := founder.height()
	refused(t, errOf(founder.Account().Reserve(ctx, 1, 1)), chain.ErrUnavailable, "restoring", long.id.String())
	founder.shutDown()
	_, err := founder.boot().Head(ctx) // a restart does not end the wait
	refused(t, err, chain.ErrUnavailable, "restoring")
	if founder.Founded() || founder.height() != height {
		t.Fatal("the founder signed while a member was unheard")
	}

	founder.shutDown()
	short.shutDown()
	founder.boot(short.boot())
	long.boot(founder)
	founder.sees(blob)
	settle(t, founder, short, long)
	short.sees(long.register())
}

func TestAFounderRestoresFromASnapshotWithoutAMemberGivenUp(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 3, ledgerhook.Settings{KeepEntries: 1, PeerTimeout: brisk.PeerTimeout})
	ctx, founder, member, gone := t.Context(), nodes[0], nodes[1], nodes[2]
	blob := member.register()
	gone.shutDown()
	founder.loseDisk()
	founder.boot(member).sees(blob)
	refused(t, dial(t, "", founder).Account(member.identity.Wallet).Retire(ctx, gone.id), chain.ErrUnavailable, "walrus retire")
	chaintest.Eventually(t, func() error { return founder.Account().Retire(ctx, gone.id) })
	member.sees(founder.register())
}

func backUp(t *testing.T, n *node) (restore func()) {
	n.shutDown()
	path := filepath.Join(n.dir, ledgerdb.FileName)
	saved := must(os.ReadFile(path))
	n.boot()
	return func() {
		n.shutDown()
		ok(t, os.WriteFile(path, saved, 0o600))
	}
}

func TestAFounderOnAnOldBackupCatchesUpBeforeItSigns(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, ledgerhook.Settings{PeerTimeout: 20 * time.Second})
	founder, member := nodes[0], nodes[1]
	restore := backUp(t, founder)
	blob := founder.register()
	member.sees(blob)
	restore()
	member.sees(founder.boot().register())
	must(founder.Blob(t.Context(), blob.ID))
}

func TestAFounderThatIsShownALaterHeaderStopsSigning(t *testing.T) {
	t.Parallel()
	ctx, founder := t.Context(), newNode(t, newKey(crypto.Ed25519), brisk).boot()
	client := dial(t, "", founder)
	later := must(rules.SignHeader(founder.peerKey, &pb.Header{Network: client.link.net.ID[:], Height: 100, Era: founder.era().Hash}))
	req := client.link.addressed(&pb.Request{})
	req.Call = &pb.Request_Follow{Follow: &pb.Follow{Tip: later.Signed}}
	must(client.link.call(ctx, founder.id, req))
	holder := client.link.host.ID()
	refused(t, errOf(founder.Account().Reserve(ctx, 1, 1)), chain.ErrUnavailable, holder.String())
	refused(t, founder.Account().Retire(ctx, holder), chain.ErrNotMember) // but it is given up
	founder.register()
}

func TestAFounderStartedEmptyMakesAnotherNetwork(t *testing.T) {
	t.Parallel()
	logged, nodes := watchLog(t), newNetwork(t, 2, brisk)
	founder, member := nodes[0], nodes[1]
	blob, old := member.register(), member.state().Network
	member.shutDown()
	founder.loseDisk()
	if founder.boot(); !founder.Founded() || founder.state().Network == old {
		t.Fatal("the empty founder did not make a new network")
	}
	height := member.height()
	member.boot(founder)
	logged("follows another network that this key founded", "--join", member.id.String())
	logged("now runs another network", founder.id.String())
	refused(t, errOf(member.Account().Reserve(t.Context(), 1, 1)), chain.ErrUnavailable, "another network", "--join")
	if _, err := founder.Blob(t.Context(), blob.ID); member.height() != height || !errors.Is(err, chain.ErrNoObject) {
		t.Fatal("the two networks mixed")
	}

	founder.loseDisk()
	settle(t, founder.boot(member), member)
	founder.sees(blob)
}

func TestAnAbandonedHistoryReplacesNothing(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 3, ledgerhook.Settings{KeepEntries: 1, PeerTimeout: brisk.PeerTimeout})
	ctx, founder, member, gone := t.Context(), nodes[0], nodes[1], nodes[2]
	member.shutDown()
	for range 12 {
		gone.register()
	}
	gone.shutDown()
	founder.loseDisk()
	founder.boot(member.boot())
	chaintest.Eventually(t, func() error { return founder.Account().Retire(ctx, gone.id) })
	blob := founder.register()
	member.sees(blob)
	founder.shutDown()
	if !founder.boot(member).db.Waived(gone.id) {
		t.Fatal("a restart forgot who was given up")
	}
	settle(t, founder, member) // a member that advances meanwhile does not ask for the snapshot below

	gone.boot(founder, member).awaitFork(founder)
	refused(t, founder.pullSnapshot(ctx, gone.id), ledgerdb.ErrSigned)
	member.host.Peerstore().AddAddrs(gone.id, gone.host.Addrs(), time.Minute)
	refused(t, member.pullSnapshot(ctx, gone.id), chain.ErrForked)
	member.sees(founder.register())
	must(founder.Blob(ctx, blob.ID))
	must(member.Blob(ctx, blob.ID))
}

func (n *node) cursor() chain.Cursor {
	return must(n.Snapshot(n.t.Context(), func([]chain.Event) error { return nil }))
}

func TestACursorOfAnotherHistoryIsPruned(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder, member := t.Context(), nodes[0], nodes[1]
	shared := member.cursor()
	member.shutDown()
	restore := backUp(t, founder)
	for range 8 {
		founder.register()
	}
	lost := founder.cursor()
	restore()
	settle(t, founder.boot(), member.boot(founder))
	for range 12 { // the cursor is past the head, then at it, then behind it
		for _, n := range nodes {
			_, err := n.Events(ctx, lost)
			refused(t, err, chain.ErrPruned)
			refused(t, err, chain.ErrForked)
		}
		member.register()
	}
	head, batch := must(member.Head(ctx)), must(member.Events(ctx, shared))
	if batch.Cursor != founder.cursor() || head.Compare(batch.Cursor) > 0 {
		t.Fatalf("events end at %v, and the head is %v", batch.Cursor, head)
	}
}

func TestACursorAheadOfAReplicaThatLagsIsWaitedFor(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	founder, member := nodes[0], nodes[1]
	disarm := failpoint.Arm(member.dir, ledgerhook.Commit, func() error { return errors.New("a slow disk") })
	founder.register()
	ahead := founder.cursor()
	founder.register()
	short, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	_, err := member.Events(short, ahead)
	disarm()
	refused(t, err, context.DeadlineExceeded)
	if events := must(member.Events(t.Context(), ahead)).Events; len(events) != 1 {
		t.Fatalf("events: %+v", events)
	}
}
