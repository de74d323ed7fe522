package local

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/gate"
)

const (
	maxRequest  = 32 << 10
	maxResponse = 4 << 20
	// maxCalls bounds the requests that one process has under way. It leaves
	// room under the 16 streams that a node's host grants a stranger.
	maxCalls = 12
	// callTimeout bounds a request whose peer keeps sending Pending responses.
	callTimeout = time.Minute
	// recheckAfter is how long a finding about a peer is relied on: that the sole voter is silent, or that a
	// member is a good source in its place.
	recheckAfter = 30 * time.Second
	// maxForwarders bounds the members asked to pass on one request.
	maxForwarders = 2
	resends       = 2 // how often a request is repeated when its answer is lost or stale
	// maxParallel bounds the peers that callEach asks at once.
	maxParallel = 16
)

// link sends the requests of a Ledger or a Remote to the nodes of its network.
type link struct {
	host        Host
	peerTimeout time.Duration // how long a peer may take to be dialled, or stay silent
	// rules is the newest version that this process says it can execute.
	rules uint32
	// gate is the host's, or nil if it has none.
	gate *gate.Gate
	// wallet, unless nil, has the account to prove to a closed network. tip is nil on a client.
	wallet atomic.Pointer[chain.Wallet]
	tip    func() *pb.Signed
	// shutOut is a closed network's refusal, if that was the latest response.
	shutOut atomic.Pointer[error]
	// given are the peers that the user named.
	given []peer.AddrInfo
	// view and era return the newest that are known, or nil.
	view func() *rules.View
	era  func() *rules.Era
	// slow has the time.Time at which a voter last failed to answer soon, by its peer.ID.
	slow sync.Map
	// net is nil until the network is known.
	net   *rules.Network
	calls chan struct{} // one token for each request under way; see acquire
	// life bounds the probes, which outlast the call that started them.
	life context.Context

	// mu guards the fields below. silence is the error with which a request to the sole voter timed out at
	// silentAt, or nil. probe, if not nil, is closed when the running check whether it is back has ended.
	mu         sync.Mutex
	silence    error
	silentAt   time.Time
	probe      chan struct{}
	probeStart time.Time
}

// unreachedError means that no stream could be opened, so the peer cannot have received the request.
type unreachedError struct{ error }

func (e unreachedError) Unwrap() error { return e.error }

// dial opens a stream, within peerTimeout.
func (k *link) dial(ctx context.Context, to peer.ID, proto protocol.ID) (network.Stream, error) {
	if k.host.Network().Connectedness(to) != network.Connected {
		k.learnAddrs(to)
	}
	ctx, cancel := context.WithTimeout(ctx, k.peerTimeout)
	defer cancel()
	return k.host.OpenStream(ctx, to, proto)
}

// open sends a request on a new stream.
func (k *link) open(ctx context.Context, to peer.ID, req *pb.Request) (*frame.Conn, error) {
	stream, err := k.dial(ctx, to, Protocol)
	if err != nil {
		return nil, unreachedError{err}
	}
	conn := frame.New(ctx, stream, k.peerTimeout)
	if err := conn.Send(req); err != nil {
		conn.Reset()
		return nil, err
	}
	return conn, nil
}

func (k *link) learnAddrs(id peer.ID) {
	for _, given := range k.given {
		if given.ID == id {
			k.host.Peerstore().AddAddrs(id, given.Addrs, peerstore.TempAddrTTL)
		}
	}
	if view := k.view(); view != nil {
		member, _ := view.Member(id)
		k.host.Peerstore().AddAddrs(id, member.Addrs, peerstore.TempAddrTTL)
	}
}

// receive reads the next response that is not Pending.
func receive(conn *frame.Conn, limit time.Duration) (*pb.Response, error) {
	for start := time.Now(); time.Since(start) < limit; {
		resp := &pb.Response{}
		if err := conn.Receive(resp, maxResponse); err != nil || !resp.Pending {
			return resp, err
		}
	}
	return nil, fmt.Errorf("no answer within %v", limit)
}

func refusal(resp *pb.Response) error { return rules.ErrorOf(resp.Code, resp.Message) }

// call makes a request that has one response. If the peer refuses, that is in the response and not an error.
// A closed network's refusal is the exception: the request is repeated after a proof, and then counts as unsent.
func (k *link) call(ctx context.Context, to peer.ID, req *pb.Request) (*pb.Response, error) {
	for proved := false; ; proved = true {
		resp, err := k.callWhenFree(ctx, to, req)
		if err != nil {
			return nil, err
		}
		if err = k.checkAccess(to, resp); err == nil {
			return resp, nil
		}
		if proved {
			return nil, unreachedError{err}
		}
	}
}

func (k *link) callWhenFree(ctx context.Context, to peer.ID, req *pb.Request) (*pb.Response, error) {
	// A host at its limit of streams resets a new one unread. Retry, because it may still be counting streams
	// that have already ended on this side.
	wait := backoff{limit: k.peerTimeout / 4}
	for {
		resp, err := k.callOnce(ctx, to, req)
		var reset *network.StreamError
		if !errors.As(err, &reset) || reset.ErrorCode != network.StreamResourceLimitExceeded || wait.last == wait.limit || !wait.sleep(ctx) {
			return resp, err
		}
	}
}

func (k *link) callOnce(ctx context.Context, to peer.ID, req *pb.Request) (*pb.Response, error) {
	conn, err := k.open(ctx, to, req)
	if err != nil {
		return nil, err
	}
	resp, err := receive(conn, callTimeout)
	if err != nil {
		conn.Reset()
		return nil, err
	}
	conn.Close()
	return resp, nil
}

// callEach makes the same call to several peers. It passes each outcome to handle, concurrently.
func (k *link) callEach(ctx context.Context, peers []peer.ID, req *pb.Request, handle func(i int, resp *pb.Response, err error)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for i, id := range peers {
		group.Go(func() error {
			resp, err := k.call(ctx, id, req)
			handle(i, resp, err)
			return nil
		})
	}
	_ = group.Wait()
}

// addressed sets this process's rules in req, and the network ID if that is known yet, and returns req.
func (k *link) addressed(req *pb.Request) *pb.Request {
	if req.Rules = k.rules; k.net != nil {
		req.Network = k.net.ID[:]
	}
	return req
}

func (k *link) tipRequest() *pb.Request {
	return k.addressed(&pb.Request{Call: &pb.Request_GetTip{GetTip: &pb.GetTip{}}})
}

func (k *link) headRequest() *pb.Request {
	return k.addressed(&pb.Request{Call: &pb.Request_Head{Head: nonce()}})
}

func (k *link) submitRequest(transaction []byte, anchor uint64) *pb.Request {
	return k.addressed(&pb.Request{Call: &pb.Request_Submit{Submit: transaction}, MinHeight: anchor})
}

func nonce() []byte {
	b := make([]byte, rules.NonceSize)
	_, _ = rand.Read(b) // never fails
	return b
}

// acquire waits until fewer than maxCalls requests are under way.
func (k *link) acquire(ctx context.Context) (release func(), err error) {
	select {
	case k.calls <- struct{}{}:
		return func() { <-k.calls }, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// givenPeers returns the peers that the user named, without a sole voter and this host.
func (k *link) givenPeers() (ids []peer.ID) {
	era := k.era()
	for _, given := range k.given {
		if given.ID != k.host.ID() && (era == nil || given.ID != era.Sole()) {
			ids = append(ids, given.ID)
		}
	}
	return ids
}
