package local

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

func TestALostAnswerDoesNotExecuteTwice(t *testing.T) {
	founder := plainNode(t).boot()
	account := dial(t, "", founder).Account(founder.identity.Wallet)
	disarm := failpoint.Arm(founder.dir, ledgerhook.Answer, failpoint.Nth(1, errors.New("lost")))
	defer disarm()
	storage, _, err := account.Reserve(t.Context(), 100, 1)
	ok(t, err)
	if all := must(account.Reservations(t.Context())); !slices.Equal(all, []chain.Storage{storage}) {
		t.Fatalf("got %+v, and the ledger has %+v", storage, all)
	}
}

func TestManyProcessesShareOneWallet(t *testing.T) {
	founder, wallet := plainNode(t).boot(), chain.NewWallet(seed())
	accounts := []*Account{dial(t, "", founder).Account(wallet), dial(t, "", founder).Account(wallet)}
	refused(t, errOf(accounts[0].Reserve(t.Context(), 1, 1)), chain.ErrNotAllowed, "walrus allow "+wallet.Address().String())
	ok(t, founder.Account().Allow(t.Context(), wallet.Address()))
	const count = 200 // more at once than a peer may have streams
	var group errgroup.Group
	for i := range count {
		group.Go(func() error { return errOf(accounts[i%2].Reserve(t.Context(), 1, 1)) })
	}
	ok(t, group.Wait())
	if got := len(must(accounts[0].Reservations(t.Context()))); got != count {
		t.Fatalf("%d of %d equal transactions were executed", got, count)
	}
}

func TestAHandlerPanicEndsOnlyItsStream(t *testing.T) {
	founder := plainNode(t).boot()
	client := dial(t, "", founder)
	disarm := failpoint.Arm(founder.dir, ledgerhook.Answer, func() error { panic("a test") })
	_, err := client.State(t.Context())
	disarm()
	refused(t, err, chain.ErrUnavailable)
	must(client.State(t.Context()))
}

func TestBadRequestsAreRefusedByName(t *testing.T) {
	nodes := newNetwork(t, 2, ledgerhook.Settings{})
	ctx, founder, member := t.Context(), nodes[0], nodes[1]
	k := dial(t, "", member).link
	id := k.net.ID[:]
	send := func(to *node, raw []byte) error {
		conn := frame.New(ctx, must(k.host.OpenStream(ctx, to.id, Protocol)), k.peerTimeout)
		defer conn.Reset()
		must(conn.Write(raw))
		return refusal(must(receive(conn, callTimeout)))
	}
	ask := func(to *node, req *pb.Request) error { return refusal(must(k.call(ctx, to.id, req))) }
	refused(t, send(member, binary.AppendUvarint(nil, 1<<40)), rules.ErrMalformed, "frame too large")
	refused(t, send(member, []byte{2, 0xff, 0xff}), rules.ErrMalformed)
	refused(t, ask(member, &pb.Request{Network: id}), rules.ErrMalformed)
	refused(t, ask(member, &pb.Request{Call: &pb.Request_GetTip{}}), ErrWrongNetwork)
	refused(t, ask(member, k.headRequest()), chain.ErrUnavailable, "not the founder")
	refused(t, ask(founder, &pb.Request{Network: id, Call: &pb.Request_Submit{Submit: []byte("junk")}}), rules.ErrMalformed)
	forged := &pb.Signed{Body: rules.Encode(&pb.Header{Network: id, Height: 1 << 40}), Signature: make([]byte, 64)}
	refused(t, ask(founder, &pb.Request{Network: id, Call: &pb.Request_Follow{Follow: &pb.Follow{Tip: forged}}}), rules.ErrMalformed, "signature")
	looped := &pb.Forward{Request: rules.Encode(k.headRequest()), Relayed: true}
	refused(t, ask(member, &pb.Request{Network: id, Call: &pb.Request_Forward{Forward: looped}}), chain.ErrUnavailable, "not the founder")
	founder.register() // the forged tip has not held it up

	follow := &pb.Request{Network: id, Rules: rules.Newest, Call: &pb.Request_Follow{Follow: &pb.Follow{}}}
	var held []*frame.Conn
	for range member.server.followers.perPeer {
		held = append(held, must(k.open(ctx, member.id, follow)))
		ok(t, refusal(must(receive(held[len(held)-1], callTimeout))))
	}
	refused(t, ask(member, follow), chain.ErrUnavailable, "limit of followers")
	held[0].Reset()
	chaintest.Eventually(t, func() error { return ask(member, follow) })
}

func TestStrangersCannotCrowdOutMembers(t *testing.T) {
	q := newQuota("things", 2, 3)
	release := must(q.take("a", false))
	must(q.take("a", false))
	_, err := q.take("a", false)
	refused(t, err, chain.ErrUnavailable)
	must(q.take("b", false))
	_, err = q.take("c", false)
	refused(t, err, chain.ErrUnavailable)
	must(q.take("m", true))
	release()
	must(q.take("c", false))
}

// tamper has a node's answers to requests with one answer pass through change.
func tamper(n *node, change func(*pb.Response)) {
	n.host.SetStreamHandler(Protocol, func(s network.Stream) {
		conn, req := frame.New(n.life, s, n.link.peerTimeout), &pb.Request{}
		defer conn.Close()
		if conn.Receive(req, maxRequest) == nil {
			resp := n.server.answer(n.life, req)
			change(resp)
			_ = conn.Send(resp)
		}
	})
}

func TestARelayCannotForgeTheFoundersAnswer(t *testing.T) {
	nodes := newNetwork(t, 2, ledgerhook.Settings{})
	account := dial(t, nodes[0].id, nodes[1]).Account(nodes[0].identity.Wallet)
	var first atomic.Pointer[pb.Signed]
	tamper(nodes[1], func(resp *pb.Response) {
		first.CompareAndSwap(nil, resp.Forwarded)
		resp.Forwarded = first.Load()
	})
	ok(t, errOf(account.Reserve(t.Context(), 1, 1)))
	refused(t, errOf(account.Reserve(t.Context(), 1, 1)), chain.ErrUnavailable)
}

func TestAClientPassesOverABadState(t *testing.T) {
	nodes := newNetwork(t, 2, ledgerhook.Settings{})
	tamper(nodes[1], func(resp *pb.Response) {
		if state := resp.State; state != nil {
			state.Roster = state.Roster[:len(state.Roster)/2]
		}
	})
	h := newHost(t, nil)
	_, err := Dial(t.Context(), h, infos(nodes[1]))
	refused(t, err, chain.ErrUnavailable, "bad roster")
	must(Dial(t.Context(), h, infos(nodes[1], nodes[0])))
	_, err = Dial(t.Context(), h, []peer.AddrInfo{})
	refused(t, err, nil, "no node to ask")
}

func FuzzRequest(f *testing.F) {
	founder := plainNode(f).boot()
	blob, owner := founder.register(), founder.Account().Address()
	for _, req := range []*pb.Request{
		{Call: &pb.Request_GetState{GetState: &pb.GetState{}}},
		{Call: &pb.Request_GetObject{GetObject: blob.ID[:]}},
		{Call: &pb.Request_List{List: &pb.List{Owner: owner[:], After: []byte{1}}}},
		{Call: &pb.Request_Forward{Forward: &pb.Forward{Request: rules.Encode(founder.link.headRequest())}}},
		{Call: &pb.Request_Submit{Submit: []byte{10, 1, 0}}},
	} {
		f.Add(rules.Encode(req))
	}
	height := founder.height()
	f.Fuzz(func(t *testing.T, raw []byte) {
		req := &pb.Request{}
		if proto.Unmarshal(raw, req) != nil {
			return
		}
		resp := founder.server.answer(context.Background(), req)
		if _, err := proto.Marshal(resp); err != nil || founder.height() != height {
			t.Fatalf("error %v, and the ledger went from %d to %d", err, height, founder.height())
		}
	})
}
