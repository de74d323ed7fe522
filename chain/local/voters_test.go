package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

// awaitVoters waits until the nodes are in step, and the ledger has those voters.
func awaitVoters(t testing.TB, nodes []*node, voters ...*node) {
	t.Helper()
	var want []peer.ID
	for _, n := range voters {
		want = append(want, n.id)
	}
	slices.Sort(want)
	chaintest.Eventually(t, func() error {
		if got := nodes[0].state().Voters; !slices.Equal(got, want) {
			return fmt.Errorf("the voters are %v, want %v", got, want)
		}
		return nil
	})
	settle(t, nodes...)
	for _, n := range nodes {
		n.host.SetMembers(n.state().Peers())
	}
}

func fourVoters(t testing.TB, settings ledgerhook.Settings) []*node {
	nodes := newNetwork(t, 4, settings)
	awaitVoters(t, nodes, nodes...)
	return nodes
}

func without(nodes []*node, gone ...*node) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return slices.Contains(gone, n) })
}

// eventuallyRegister is for a network whose voters may still be finding each other.
func (n *node) eventuallyRegister() (blob chain.Blob) {
	n.t.Helper()
	chaintest.Eventually(n.t, func() (err error) {
		blob, _, err = n.Account().Register(n.t.Context(), chaintest.Registration(1, 5, true))
		return err
	})
	return blob
}

func TestWritesGoOnWithAnyOneOfFourDown(t *testing.T) {
	t.Parallel()
	nodes := fourVoters(t, brisk)
	client := dial(t, "", nodes[1])
	account := client.Account(nodes[1].identity.Wallet)
	for _, down := range nodes {
		up := without(nodes, down)
		down.shutDown()
		for range 4 { // so that it has been the dead node's turn to propose
			blob, _, err := account.Register(t.Context(), chaintest.Registration(1, 5, true))
			ok(t, err)
			if head := must(up[0].Head(t.Context())); must(up[0].awaitHeight(t.Context(), head.Checkpoint)) != nil {
				must(up[0].Blob(t.Context(), blob.ID))
			}
			if read := must(client.Blob(t.Context(), up[1].register().ID)); read.Size != 1 {
				t.Fatalf("the client read %+v", read)
			}
		}
		chaintest.Eventually(t, func() error {
			if missing := up[0].Voting().Missing; !slices.Equal(missing, []peer.ID{down.id}) {
				return fmt.Errorf("missing are %v", missing)
			}
			return nil
		})
		down.boot(up[0])
		settle(t, nodes...)
	}
}

func TestEpochsChangeOnTimeWithoutTheFounder(t *testing.T) {
	t.Parallel()
	var nodes []*node
	for range 4 {
		nodes = append(nodes, newNode(t, newKey(crypto.Ed25519), brisk))
	}
	nodes[0].cfg.Genesis = Genesis{Shards: 12, EpochDuration: 300 * time.Millisecond}
	found(t, nodes...)
	awaitVoters(t, nodes, nodes...)
	nodes[0].shutDown()
	last := nodes[1].state().Epoch + 3
	chaintest.Eventually(t, func() error {
		state := nodes[1].state()
		if state.Epoch >= last {
			return nil
		}
		for _, n := range nodes[1:] {
			if state.Changing {
				_ = n.SyncDone(t.Context(), state.Epoch) // the next round repeats it
			}
		}
		return fmt.Errorf("it is epoch %d", state.Epoch)
	})
}

func TestVotersComeAndGoWithTheMembersAndTheFounderCanLeave(t *testing.T) {
	t.Parallel()
	ctx, nodes := t.Context(), newNetwork(t, 3, brisk)
	founder, client := nodes[0], dial(t, "", nodes[1])
	awaitVoters(t, nodes, founder)

	// A node that is down when the fourth is admitted would make the network less available than it was.
	nodes[2].shutDown()
	nodes = append(nodes, newNode(t, newKey(crypto.ECDSA), brisk).boot(founder))
	ok(t, founder.Account().Admit(ctx, nodes[3].id, 0))
	awaitVoters(t, without(nodes, nodes[2]), founder)
	nodes[2].boot(founder)
	awaitVoters(t, nodes, nodes...)

	heir := client.Account(chain.NewWallet(seed()))
	ok(t, founder.Account().AddAdministrator(ctx, heir.Address()))
	ok(t, heir.RemoveAdministrator(ctx, founder.Account().Address()))
	refused(t, heir.RemoveAdministrator(ctx, heir.Address()), chain.ErrNotAllowed, "last administrator")
	refused(t, founder.Account().Allow(ctx, chain.Address{1}), chain.ErrNotAllowed, "only an administrator")
	stale := dial(t, "", nodes[1]).Account(nodes[1].identity.Wallet)
	ok(t, heir.Retire(ctx, founder.id))
	settle(t, nodes...)
	founder.shutDown()

	sole := nodes[1].state().Voters
	if len(sole) != 1 || sole[0] == founder.id || sole[0] == nodes[3].id {
		t.Fatalf("the voters are %v, want one of the two that were admitted first", sole)
	}
	ok(t, errOf(stale.Reserve(ctx, 1, 1)))
	ok(t, heir.Allow(ctx, chain.Address{1}))
	newcomer := plainNode(t).boot(nodes[3])
	newcomer.sees(nodes[2].register())
	ok(t, heir.Admit(ctx, newcomer.id, 0))
	awaitVoters(t, append(nodes[1:], newcomer), append(nodes[1:], newcomer)...)
}

func TestWithTwoOfFourDownAnErrorNamesThemAndNothingIsLost(t *testing.T) {
	t.Parallel()
	ctx, nodes := t.Context(), fourVoters(t, brisk)
	blob, client := nodes[0].register(), dial(t, "", nodes[0])
	settle(t, nodes...)
	nodes[2].shutDown()
	nodes[3].shutDown()
	chaintest.Eventually(t, func() error {
		if len(nodes[0].Voting().Missing) < 2 || len(nodes[1].Voting().Missing) < 2 {
			return errors.New("a voter has not noticed")
		}
		return nil
	})
	missing := []string{nodes[2].id.String(), nodes[3].id.String()}
	refused(t, errOf(nodes[0].Account().Reserve(ctx, 1, 1)), chain.ErrUnavailable, missing...)
	refused(t, errOf(client.Account(nodes[0].identity.Wallet).Reserve(ctx, 1, 1)), chain.ErrUnavailable, missing...)
	_, err := nodes[1].Head(ctx)
	refused(t, err, chain.ErrUnavailable, missing...)
	must(client.Blob(ctx, blob.ID))

	// From one node alone a client takes the committee, with which it can read blobs, and nothing else.
	nodes[1].shutDown()
	must(client.State(ctx))
	_, err = client.Blob(ctx, blob.ID)
	refused(t, err, chain.ErrUnavailable, nodes[1].id.String())

	nodes[0].shutDown()
	nodes[0].boot()
	for _, n := range nodes[1:] {
		n.boot(nodes[0])
	}
	nodes[3].eventuallyRegister()
	settle(t, nodes...)
	if blobs := must(nodes[0].Account().Blobs(ctx)); len(blobs) != 1 || len(must(nodes[0].Account().Reservations(ctx))) != 0 {
		t.Fatalf("the account has %v, or a refused write was executed", blobs)
	}
}

// Two of four voters take longer over their disks, as an era begins, than a peer may stay silent.
func TestAWriteWaitsForVotersThatRunButAreSlow(t *testing.T) {
	t.Parallel()
	ctx, nodes := t.Context(), fourVoters(t, brisk)
	slow := make(chan struct{})
	for _, n := range nodes[2:] {
		era := n.era()
		defer failpoint.Arm(n.dir, ledgerhook.OpenJournal, func() error {
			if n.era() != era {
				<-slow
			}
			return nil
		})()
	}
	recovered := sync.OnceFunc(func() { close(slow) })
	defer recovered()
	ok(t, nodes[0].Account().AddAdministrator(ctx, nodes[1].identity.Wallet.Address()))
	defer time.AfterFunc(brisk.PeerTimeout*3/2, recovered).Stop()
	nodes[0].register()
}

func TestAVoterThatLostItsDiskVotesAgainFromASnapshot(t *testing.T) {
	t.Parallel()
	nodes := fourVoters(t, ledgerhook.Settings{PeerTimeout: brisk.PeerTimeout, KeepEntries: 2})
	for _, wiped := range nodes[:2] {
		blob := nodes[3].register()
		wiped.loseDisk()
		for range 3 {
			nodes[3].register()
		}
		wiped.boot(nodes[3]).sees(blob)
		settle(t, nodes...)
	}
	// No entry can be decided now without both.
	nodes[2].shutDown()
	nodes[0].sees(nodes[3].eventuallyRegister())
	ok(t, nodes[1].Close())
	ok(t, Inspect(nodes[1].dir))
}

func TestAVoterWithAFullDiskSaysSoAndCatchesUp(t *testing.T) {
	t.Parallel()
	nodes := fourVoters(t, brisk)
	full := nodes[1]
	disarm := failpoint.Arm(full.dir, ledgerhook.Commit, func() error { return syscall.ENOSPC })
	for range 5 {
		nodes[0].register()
	}
	chaintest.Eventually(t, func() error {
		if problem := full.Voting().Problem; problem == nil || !strings.Contains(problem.Error(), "no space") {
			return fmt.Errorf("its problem is %v", problem) //nolint:errorlint // it may be nil
		}
		return nil
	})
	disarm()
	nodes[2].shutDown()
	full.sees(nodes[0].eventuallyRegister())
	chaintest.Eventually(t, func() error { return full.Voting().Problem })
}

func TestABadProposalIsNeverDecided(t *testing.T) {
	t.Parallel()
	var forging atomic.Bool
	var forged atomic.Int32
	var nodes []*node
	for range 4 {
		nodes = append(nodes, newNode(t, newKey(crypto.Ed25519), brisk))
	}
	forger := nodes[1]
	forger.settings.Forge = func(transactions [][]byte) [][]byte {
		if !forging.Load() {
			return transactions
		}
		// In turn: a transaction left out, one that is no transaction, and one that its sender may not make.
		sender := forger.identity.Wallet.Address()
		allow, _ := rules.SignTransaction(forger.identity.Wallet, &pb.Transaction{
			Network: forger.link.net.ID[:], Sender: sender[:], Anchor: forger.height(), Nonce: nonce(),
			Call: &pb.Transaction_Retire{Retire: &pb.Retire{PeerId: []byte(nodes[0].id)}},
		})
		return [][][]byte{transactions[:max(len(transactions)-1, 0)], {[]byte("junk")}, append(transactions, allow)}[forged.Add(1)%3]
	}
	found(t, nodes...)
	awaitVoters(t, nodes, nodes...)
	forging.Store(true)
	registered := 0
	for ; forged.Load() < 3; registered++ {
		nodes[0].register()
	}
	awaitVoters(t, nodes, nodes...)
	if blobs := must(nodes[0].Account().Blobs(t.Context())); len(blobs) != registered {
		t.Fatalf("%d of %d blobs are registered", len(blobs), registered)
	}
}

// Two nodes with one key propose different entries for the same turn, and each votes for its own.
func TestAVoterThatEquivocatesForksNothing(t *testing.T) {
	t.Parallel()
	nodes := fourVoters(t, brisk)
	// The lowest peer ID opens the streams, so both reach every other voter.
	slices.SortFunc(nodes, func(a, b *node) int { return cmp.Compare(a.id, b.id) })
	first, honest := nodes[0], nodes[1:]
	first.shutDown()
	second := newNode(t, first.peerKey, brisk)
	second.cfg.Identity = first.cfg.Identity
	ok(t, os.CopyFS(second.cfg.Dir, os.DirFS(first.cfg.Dir)))
	var proposed [2]sync.Map
	var conflicts atomic.Int32
	for i, twin := range []*node{first, second} {
		var ledger atomic.Pointer[Ledger]
		twin.settings.Forge = func(transactions [][]byte) [][]byte {
			if l := ledger.Load(); l != nil {
				height, now := l.db.Tip().Height(), time.Now().UnixMilli()
				proposed[i].Store(height, now)
				if then, both := proposed[1-i].Load(height); both && then != now {
					conflicts.Add(1)
				}
			}
			return transactions
		}
		ledger.Store(twin.boot(honest...).Ledger)
	}
	registered := 0
	chaintest.Eventually(t, func() error {
		honest[0].register()
		if registered++; conflicts.Load() < 3 {
			return errors.New("the two have not yet proposed different entries three times")
		}
		return nil
	})
	first.shutDown()
	second.shutDown()
	settle(t, honest...)
	for _, n := range honest {
		ok(t, n.Fork())
	}
	if blobs := must(honest[0].Account().Blobs(t.Context())); len(blobs) != registered {
		t.Fatalf("%d of %d blobs are registered", len(blobs), registered)
	}
}

// lie has a node answer every request for a state, an object or a write with one of its own making.
func (n *node) lie() {
	n.host.SetStreamHandler(Protocol, func(stream network.Stream) {
		conn, req := frame.New(n.life, stream, time.Minute), &pb.Request{}
		defer conn.Close()
		if conn.Receive(req, maxRequest) != nil {
			return
		}
		resp := &pb.Response{Code: pb.Code_NO_OBJECT}
		switch {
		case req.GetSubmit() != nil:
			resp = &pb.Response{Result: &pb.Result{}}
		case req.GetGetObject() == nil:
			if resp = n.server.answer(n.life, req); resp.State != nil {
				resp.State.Capacity = 1
			}
		}
		resp.Height = 1 << 40
		_ = conn.Send(resp)
	})
}

func TestAClientBelievesNoSingleVoter(t *testing.T) {
	t.Parallel()
	ctx, nodes := t.Context(), fourVoters(t, brisk)
	nodes[0].lie()
	client := dial(t, "", nodes[0])
	account := client.Account(nodes[1].identity.Wallet)
	for range 12 { // the voters are asked in random order
		blob, _, err := account.Register(ctx, chaintest.Registration(1, 5, true))
		ok(t, err)
		if must(client.Blob(ctx, blob.ID)) != blob || must(client.State(ctx)).Capacity != 0 {
			t.Fatal("the client has believed the liar")
		}
	}
	if head := must(nodes[2].Head(ctx)); head.Checkpoint > 100 {
		t.Fatalf("the head is %d", head.Checkpoint)
	}
}

func TestTheFounderCanNoLongerSignAlone(t *testing.T) {
	t.Parallel()
	nodes := fourVoters(t, brisk)
	founder, member := nodes[0], nodes[1]
	tip := member.db.Tip().Header
	next := proto.CloneOf(tip.Header)
	next.Height, next.Previous, next.TransactionsHash, next.NextVoters = tip.Height+1, tip.Hash[:], rules.TransactionsHash(nil), nil
	for _, era := range [][]byte{nil, tip.Next.Parent.Hash, tip.Next.Hash} {
		for _, key := range []crypto.PrivKey{founder.key, founder.voterKey} {
			next.Era = era
			forged := rules.Entry{Header: must(rules.SignHeader(key, next))}
			refused(t, member.db.Apply([][]byte{forged.Bytes()}), nil)
			_, err := member.compare(t.Context(), founder.id, forged.Header.Signed)
			refused(t, err, nil)
		}
	}
	// Nor does the proof of one entry pass for another, or with padding.
	next.Era = tip.Next.Hash
	_, err := member.link.net.ParseHeader(&pb.Signed{Body: rules.Encode(next), Signature: tip.Signed.Signature})
	refused(t, err, nil, "signature")
	padded := append(slices.Clone(tip.Signed.Signature), protowire.AppendBytes(protowire.AppendTag(nil, 99, protowire.BytesType), make([]byte, maxRequest))...)
	_, err = member.link.net.ParseHeader(&pb.Signed{Body: tip.Signed.Body, Signature: padded})
	refused(t, err, nil, "signature")
	ok(t, member.Fork())
	founder.sees(member.register())
}

func TestTheVotersReplaceALostAdministrator(t *testing.T) {
	t.Parallel()
	ctx, nodes := t.Context(), fourVoters(t, brisk)
	nodes[0].shutDown()
	client := dial(t, "", nodes[1])
	heir := client.Account(chain.NewWallet(seed()))
	refused(t, heir.ElectAdministrator(ctx, heir.Address()), chain.ErrNotAllowed, "not the account of a voter")
	for _, n := range []*node{nodes[1], nodes[1], nodes[2]} {
		ok(t, n.Account().ElectAdministrator(ctx, heir.Address()))
	}
	ok(t, nodes[3].Account().ElectAdministrator(ctx, chain.Address{1}))
	refused(t, heir.Allow(ctx, chain.Address{2}), chain.ErrNotAllowed)
	ok(t, nodes[3].Account().ElectAdministrator(ctx, heir.Address()))
	ok(t, heir.Allow(ctx, chain.Address{2}))
	if got := must(client.State(ctx)).Administrators; !slices.Equal(got, []chain.Address{heir.Address()}) {
		t.Fatalf("the administrators are %v", got)
	}
}

func TestATakeoverNeedsAnAdministratorAndEachOperator(t *testing.T) {
	t.Parallel()
	ctx, nodes := t.Context(), fourVoters(t, brisk)
	taker, other := nodes[2], nodes[3]
	admin := dial(t, "", other).Account(nodes[0].identity.Wallet)
	restart := func(n *node, join ...*node) {
		n.shutDown()
		n.cfg.AcceptTakeover = taker.id
		n.boot(join...)
	}
	refused(t, admin.TakeOver(ctx, taker.id), chain.ErrNotAllowed, "--accept-takeover")
	restart(taker, other)
	settle(t, nodes...)
	refused(t, nodes[0].Account().TakeOver(ctx, taker.id), chain.ErrNotAllowed, "none is needed")

	// The last entry is one that the taker lacks.
	taker.shutDown()
	blob := other.register()
	nodes[0].shutDown()
	nodes[1].shutDown()
	taker.boot(other)
	admin = dial(t, "", taker).Account(nodes[0].identity.Wallet)
	refused(t, dial(t, "", taker).Account(other.identity.Wallet).TakeOver(ctx, taker.id), chain.ErrNotAllowed, "only an administrator")
	ok(t, admin.TakeOver(ctx, taker.id))
	must(taker.Blob(ctx, blob.ID))
	ok(t, admin.Retire(ctx, nodes[0].id))
	ok(t, admin.Retire(ctx, nodes[1].id))

	before := other.height()
	chaintest.Eventually(t, func() error {
		if _, err := other.Head(ctx); err == nil || !strings.Contains(err.Error(), "--accept-takeover "+taker.id.String()) {
			return errors.Join(errors.New("the other node does not say what to do"), err)
		}
		return nil
	})
	if other.height() != before || len(other.state().Voters) != 4 {
		t.Fatal("a node has followed a takeover that its operator did not accept")
	}
	restart(other, taker)
	awaitVoters(t, []*node{taker, other}, taker)
	plainNode(t).boot(other).sees(other.register())
}

func TestAClientFollowsNoTakeoverThatTheVotersDispute(t *testing.T) {
	t.Parallel()
	nodes := fourVoters(t, brisk)
	client, rogue := dial(t, "", nodes[1]), nodes[0]
	sender := rogue.identity.Wallet.Address()
	takeover := &pb.Takeover{Voter: &pb.Voter{PeerId: []byte(rogue.id), Key: rogue.view().VoterKey(rogue.id)}, Era: rogue.era().Hash}
	raw, _ := rules.SignTransaction(rogue.identity.Wallet, &pb.Transaction{
		Network: rogue.link.net.ID[:], Sender: sender[:], Anchor: rogue.height(), Nonce: nonce(),
		Administer: rules.Encode(&pb.Administer{Call: &pb.Administer_Takeover{Takeover: takeover}}),
	})
	rogue.shutDown()
	rogue.cfg.AcceptTakeover = rogue.id
	rogue.boot(nodes[1:]...)
	settle(t, nodes...)
	must(client.State(t.Context()))
	must(rogue.db.TakeOver(rogue.voterKey, time.Now(), must(rogue.link.net.ParseTransaction(raw))))
	for _, c := range []*Remote{client, dial(t, "", rogue)} {
		ok(t, c.noteEra(t.Context(), rogue.id, &pb.Response{Era: rogue.era().Hash}))
		if voters := must(c.State(t.Context())).Voters; len(voters) != 4 {
			t.Fatalf("the client takes %v for the voters", voters)
		}
	}
}

func TestOneVoterCannotLowerTheHeightOfAnAnswer(t *testing.T) {
	for _, code := range []pb.Code{pb.Code_OK, pb.Code_STALE} {
		count := &tally{needed: 2, minHeight: 5, alike: map[string][]*pb.Response{}}
		var agreed *pb.Response
		for _, height := range []uint64{0, 7, 8} {
			agreed = cmp.Or(agreed, count.add("", &pb.Response{Code: code, Height: height}, nil))
		}
		if agreed.GetHeight() != 7 {
			t.Errorf("the agreed answer is %v", agreed)
		}
	}
}

func TestOneVoterCannotFillThePools(t *testing.T) {
	t.Parallel()
	nodes, wallet := fourVoters(t, brisk), chain.NewWallet(seed())
	sender := wallet.Address()
	for range maxPooledBytes/(8<<10) + 1 {
		raw, _ := rules.SignTransaction(wallet, &pb.Transaction{
			Network: nodes[0].link.net.ID[:], Sender: sender[:], Anchor: 1 << 60, Nonce: nonce(),
			Call: &pb.Transaction_Invalidate{Invalidate: &pb.Certificate{Message: make([]byte, 8<<10), Signature: make([]byte, len(chain.Signature{}))}},
		})
		nodes[0].role().voter.Receive(nodes[1].id, raw)
	}
	pool := nodes[0].role().voter.pool
	pool.mu.Lock()
	waiting := slices.Clone(pool.waiting)
	pool.mu.Unlock()
	if len(waiting) == 0 || len(waiting) > maxPooledBytes/(8<<10) {
		t.Fatalf("%d transactions wait", len(waiting))
	}
	another := *waiting[0].tx
	another.Digest = chain.Digest{1}
	if _, pooled := pool.add(nodes[2].id, &another); !pooled {
		t.Fatal("there is no room for another voter's transaction")
	}
}

func TestWritesResumeAfterAllDisksWereFull(t *testing.T) {
	t.Parallel()
	nodes := fourVoters(t, brisk)
	for _, n := range nodes {
		var failure error = syscall.ENOSPC
		voter := n.role().voter
		<-voter.started
		voter.failure.Store(&failure)
		ok(t, voter.engine.Load().Stop())
	}
	nodes[0].eventuallyRegister()
}

func TestTheVoteIsNotLeftToANodeThatIsAway(t *testing.T) {
	t.Parallel()
	ctx, nodes := t.Context(), fourVoters(t, brisk)
	admin := dial(t, "", nodes[1]).Account(nodes[0].identity.Wallet)
	nodes[0].shutDown()
	for _, n := range nodes[1:] {
		chaintest.Eventually(t, func() error {
			if !slices.Equal(n.Voting().Missing, []peer.ID{nodes[0].id}) {
				return errors.New("a voter has not noticed")
			}
			return nil
		})
	}
	refused(t, admin.Retire(ctx, nodes[3].id), chain.ErrUnavailable, nodes[0].id.String(), "retire it first")
	ok(t, admin.Retire(ctx, nodes[0].id))
	nodes[3].eventuallyRegister()
}

// Every node's disk takes a given number of writes after the move to voters has begun, and then all nodes crash.
func TestACrashAtAnyStepOfTheMoveToVotersIsHarmless(t *testing.T) {
	t.Parallel()
	for writes := range int32(7) {
		t.Run(fmt.Sprint(writes), func(t *testing.T) {
			t.Parallel()
			var nodes []*node
			for range 4 {
				nodes = append(nodes, newNode(t, newKey(crypto.Ed25519), brisk))
			}
			nodes[0].cfg.Genesis.Rules = rules.First
			found(t, nodes...)
			blob, id := nodes[0].register(), nodes[0].link.net.ID
			settle(t, nodes...)

			ctx, crash := context.WithCancel(t.Context())
			defer crash()
			var disarms []func()
			for _, n := range nodes {
				var count atomic.Int32
				disarms = append(disarms, failpoint.Arm(n.dir, ledgerhook.Commit, func() error {
					if count.Add(1) > writes {
						crash()
						return syscall.EIO
					}
					return nil
				}))
			}
			for _, err := nodes[0].Account().Upgrade(ctx); err == nil; {
				if len(nodes[0].state().Voters) > 1 {
					err = errOf(nodes[0].Account().Register(ctx, chaintest.Registration(1, 5, true)))
				} else if !sleep(ctx, time.Millisecond) {
					break
				}
			}
			<-ctx.Done()
			for i, n := range nodes {
				n.shutDown()
				disarms[i]()
			}

			for i, n := range nodes {
				n.boot(nodes[:i]...)
			}
			chaintest.Eventually(t, func() error {
				_, err := nodes[0].Account().Upgrade(t.Context())
				return err
			})
			awaitVoters(t, nodes, nodes...)
			nodes[0].shutDown()
			nodes[1].sees(nodes[2].eventuallyRegister())
			if nodes[3].sees(blob); nodes[3].link.net.ID != id || nodes[3].Fork() != nil {
				t.Errorf("the network is %x, and has the fork %v", nodes[3].link.net.ID, nodes[3].Fork())
			}
		})
	}
}

func TestIdleVotersWriteNothing(t *testing.T) {
	t.Parallel()
	nodes := fourVoters(t, ledgerhook.Settings{PeerTimeout: brisk.PeerTimeout})
	nodes[0].register()
	settle(t, nodes...)
	chaintest.Eventually(t, func() error {
		var writes atomic.Int32
		for _, n := range nodes {
			defer failpoint.Arm(n.dir, ledgerhook.Commit, func() error { writes.Add(1); return nil })()
		}
		// Twice the longest of the timeouts in a round of consensus.
		for end := time.Now().Add(2 * time.Second); time.Now().Before(end); sleep(t.Context(), 100*time.Millisecond) {
			must(nodes[1].Head(t.Context()))
		}
		if writes.Load() > 0 {
			return fmt.Errorf("%d writes", writes.Load())
		}
		return nil
	})
}

func TestAnEntrysTimeNeitherGoesBackNorLiesInTheFuture(t *testing.T) {
	now := time.UnixMilli(1e12)
	at := func(d time.Duration) int64 { return now.Add(d).UnixMilli() }
	for _, c := range []struct {
		proposed, last time.Duration
		passes         bool
	}{
		{0, -time.Hour, true}, {-time.Hour, -time.Hour, true}, {maxSkew, 0, true}, {0, 24 * time.Hour, true},
		{-2 * time.Hour, -time.Hour, false}, {0, time.Second, false}, {2 * maxSkew, 0, false}, {-time.Hour, 24 * time.Hour, false},
	} {
		if err := checkTime(at(c.proposed), at(c.last), now); (err == nil) != c.passes {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
