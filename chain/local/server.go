package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/gate"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

// server answers the ledger protocol.
type server struct {
	*Ledger
	streams, followers, snapshots, joiners *quota
	// catchingUp is set while catchUpWithCaller fetches entries.
	catchingUp atomic.Bool
	refounded  throttle // for the log message about a key that founded two networks

	// mu guards closed, after which no handler may start.
	mu       sync.Mutex
	closed   bool
	handlers sync.WaitGroup
}

func newServer(l *Ledger) *server {
	return &server{
		Ledger:    l,
		streams:   newQuota("streams", 32, 1024),
		followers: newQuota("followers", 4, 256),
		snapshots: newQuota("snapshots", 1, 4),
		joiners:   newQuota("requests to join", 2, 4),
	}
}

func (s *server) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.handlers.Wait()
}

func (s *server) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.handlers.Add(1)
	}
	return !s.closed
}

// exchange is one request being served.
type exchange struct {
	*server
	stream network.Stream
	conn   *frame.Conn
	from   peer.ID
	// trusted says that the caller is a voter, an admitted node or a member, and so no stranger to a quota.
	trusted bool
	// rules is the newest version that the caller can execute.
	rules uint32
}

func (s *server) handle(stream network.Stream)       { s.run(stream, (*exchange).serve) }
func (s *server) handleAccess(stream network.Stream) { s.run(stream, (*exchange).serveAccess) }

func (s *server) run(stream network.Stream, serve func(*exchange, context.Context) error) {
	if !s.enter() {
		_ = stream.Reset()
		return
	}
	defer s.handlers.Done()
	x := &exchange{server: s, stream: stream, conn: frame.New(s.life, stream, 3*s.link.peerTimeout), from: stream.Conn().RemotePeer()}
	defer func() {
		if r := recover(); r != nil {
			log.Errorf("a request from peer %s made the ledger panic; please report this: %v\n%s", x.from, r, debug.Stack())
			x.conn.Reset()
		}
	}()
	x.trusted = s.view().Trusts(x.from)
	if err := serve(x, s.life); err != nil {
		log.Debugw("a ledger stream ended early", "peer", x.from, "error", err)
		x.conn.Reset()
		return
	}
	x.conn.Close()
}

// handleVoter takes a stream of consensusProtocol.
func (s *server) handleVoter(stream network.Stream) {
	if !s.enter() {
		_ = stream.Reset()
		return
	}
	defer s.handlers.Done()
	if v := s.role().voter; v != nil {
		v.accept(stream)
	} else {
		_ = stream.Reset()
	}
}

func (x *exchange) refuse(err error) error { return x.conn.Send(rules.Refusal(err)) }

// serve reads one request and answers it. It sends refusals to the caller, and returns only errors of the stream.
func (x *exchange) serve(ctx context.Context) error {
	release, err := x.streams.take(x.from, x.trusted)
	if err != nil {
		return x.refuse(err)
	}
	defer release()
	req := &pb.Request{}
	if err := x.conn.Receive(req, maxRequest); errors.Is(err, frame.ErrMalformed) || errors.As(err, new(*frame.TooLargeError)) {
		return x.refuse(fmt.Errorf("%w: %w", rules.ErrMalformed, err))
	} else if err != nil {
		return err
	}
	if !x.admitted(x.stream) {
		return x.conn.Send(noAccess(policy{x.Ledger}.Refusal(gate.Caller{Peer: x.from})))
	}
	if err := x.checkNetwork(req); err != nil {
		return x.refuse(err)
	}
	x.rules = rules.Version(req.Rules)
	switch call := req.Call.(type) {
	case *pb.Request_Follow:
		return x.serveLog(ctx, call.Follow)
	case *pb.Request_GetSnapshot:
		return x.serveSnapshot(call.GetSnapshot)
	}
	var resp *pb.Response
	x.withKeepalive(func() { resp = x.answer(ctx, req) })
	if err := failpoint.Hit(x.dir, ledgerhook.Answer); err != nil {
		return err
	}
	return x.conn.Send(resp)
}

func (x *exchange) checkNetwork(req *pb.Request) error {
	net := x.link.net
	if bytes.Equal(req.Network, net.ID[:]) || len(req.Network) == 0 && req.GetGetState() != nil {
		return nil
	}
	if tip := req.GetFollow().GetTip(); tip != nil && x.self == x.Founder() {
		if _, err := net.ParseHeader(tip); errors.Is(err, ErrWrongNetwork) && x.refounded.allow() {
			log.Errorf("peer %s follows another network that this key founded. To bring that one back, stop this node and start it with the same key, a new --data-dir and --join with the address that this peer prints at its start; it calls from %s",
				x.from, x.stream.Conn().RemoteMultiaddr())
		}
	}
	return fmt.Errorf("%w: this node belongs to network %s", ErrWrongNetwork, net.ID)
}

// withKeepalive runs f, and meanwhile sends Pending responses so that the caller does not time out.
func (x *exchange) withKeepalive(f func()) {
	done := make(chan struct{})
	var sender sync.WaitGroup
	defer sender.Wait()
	defer close(done)
	sender.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(x.link.peerTimeout / 4):
				if x.conn.Send(&pb.Response{Pending: true}) != nil {
					return
				}
			}
		}
	})
	f()
}

// answer serves a request that has one response. A replica that is following first waits briefly for MinHeight.
func (s *server) answer(ctx context.Context, req *pb.Request) *pb.Response {
	if req.MinHeight > s.db.Tip().Height() && (s.direct.Load() > 0 || s.forwarder.Load() != nil) {
		s.awaitHeightFor(ctx, req.MinHeight, s.link.peerTimeout/4)
	}
	// With several voters no one replica is always the newest, and a read must show every write that has returned.
	reads := req.GetGetState() != nil || req.GetGetObject() != nil || req.GetList() != nil || req.GetGetAttributes() != nil || req.GetGetInvitations() != nil
	if reads && len(req.Network) > 0 && s.era().Group != nil {
		s.refresh(ctx, s.link.peerTimeout/4)
	}
	era := s.era()
	resp, err := s.dispatch(ctx, req)
	tip := s.db.Tip()
	if req.GetHead() != nil && err != nil && tip.Header.Next != era { // or the refusal would seem to hold for the new era
		resp, err = s.dispatch(ctx, req)
		tip = s.db.Tip()
	}
	if err != nil {
		resp = rules.Refusal(err)
	}
	resp.Height, resp.Era = cmp.Or(resp.Height, tip.Height()), tip.Header.Next.Hash
	return resp
}

func (s *server) dispatch(ctx context.Context, req *pb.Request) (*pb.Response, error) {
	tip := s.db.Tip()
	switch call := req.Call.(type) {
	case *pb.Request_GetState:
		w := tip.Wire
		state := &pb.State{Epoch: w.Epoch, Changing: w.Changing, EpochStart: w.EpochStart, Capacity: w.Capacity, Used: w.Used, RosterDigest: w.RosterDigest, Rules: w.Rules, Closed: w.Closed}
		if !bytes.Equal(call.GetState.RosterDigest, w.RosterDigest) {
			state.Roster = w.Roster
		}
		if len(req.Network) == 0 {
			state.Genesis = s.link.net.Genesis
		}
		return &pb.Response{State: state, Height: tip.Height()}, nil
	case *pb.Request_GetTip:
		return &pb.Response{Header: tip.Header.Signed, Height: tip.Height()}, nil
	case *pb.Request_GetVersion:
		return &pb.Response{Rules: s.link.rules}, nil
	case *pb.Request_GetObject:
		return s.object(call.GetObject)
	case *pb.Request_List:
		return s.list(ctx, call.List)
	case *pb.Request_GetAttributes:
		return s.attributes(call.GetAttributes)
	case *pb.Request_GetInvitations:
		return s.invitations()
	case *pb.Request_Forward:
		return s.forward(ctx, call.Forward)
	case *pb.Request_GetEras:
		return erasAfter(tip.Header.Next, call.GetEras.GetAfter()), nil
	case *pb.Request_GetDecided:
		header, err := s.decided(ctx)
		return &pb.Response{Header: header.Signed}, err
	case *pb.Request_Submit:
		return s.serveSubmit(ctx, call.Submit, s.standsIn(req))
	case *pb.Request_Head:
		if s.era().Sole() != s.self && !s.standsIn(req) {
			return nil, s.notVoter()
		}
		head, err := s.Head(ctx)
		return &pb.Response{Height: head.Checkpoint}, err
	}
	return nil, fmt.Errorf("%w: no call that this release knows", rules.ErrMalformed)
}

// standsIn reports whether this node answers a request in the voters' place. The founder does for callers of
// the first release, which know of no other voter.
func (s *server) standsIn(req *pb.Request) bool {
	return s.self == s.Founder() && req.Rules < rules.Voting
}

func (s *server) serveSubmit(ctx context.Context, raw []byte, standsIn bool) (*pb.Response, error) {
	tx, err := s.link.net.ParseTransaction(raw)
	if err != nil {
		return nil, err
	}
	if takeover := tx.Administer.GetTakeover(); takeover != nil && peer.ID(takeover.Voter.PeerId) == s.self {
		return s.response(s.takeOver(ctx, tx)), nil
	} else if standsIn && takeover == nil {
		a, err := s.submit(ctx, raw)
		return a.Response, err
	}
	resp, err := s.order(ctx, tx)
	if errors.Is(err, errNotVoter) {
		err = s.notVoter()
	}
	return resp, err
}

func (s *server) notVoter() error {
	if sole := s.era().Sole(); sole != "" {
		return fmt.Errorf("%w: this node is not %s; ask %s", chain.ErrUnavailable, s.link.soleName(sole), sole)
	}
	return fmt.Errorf("%w: this node does not vote at present; ask %s", chain.ErrUnavailable, rules.ListPeers(s.era().Voters))
}

// forward passes a request on to the founder. The founder itself serves it, and signs the answer so that the
// member in between cannot alter it.
func (s *server) forward(ctx context.Context, f *pb.Forward) (*pb.Response, error) {
	inner := &pb.Request{}
	err := proto.Unmarshal(f.Request, inner)
	if err != nil || !bytes.Equal(inner.Network, s.link.net.ID[:]) || inner.GetSubmit() == nil && inner.GetHead() == nil {
		return nil, fmt.Errorf("%w: only this network's submit and head can be forwarded", rules.ErrMalformed)
	}
	if s.self == s.Founder() {
		signed, err := rules.SignAnswer(s.key, f.Request, s.answer(ctx, inner))
		return &pb.Response{Forwarded: signed}, err
	}
	if f.Relayed {
		return nil, fmt.Errorf("%w: this node is not the founder; ask %s", chain.ErrUnavailable, s.Founder())
	}
	release, err := s.link.acquire(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	req := s.link.addressed(&pb.Request{Call: &pb.Request_Forward{Forward: &pb.Forward{Request: f.Request, Relayed: true}}})
	a, err := s.link.askSole(ctx, s.Founder(), req, nil)
	return a.Response, err
}
