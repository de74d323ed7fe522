// Package gate decides which connections may use a libp2p host. It stands before the host's protocol
// negotiation, so it covers every protocol, whoever registers it and whenever. It knows nothing of the ledger:
// a [Policy] says whom to admit.
//
// Start at [Gate.Admits] and then at Gate.serve. outbound.go keeps libp2p's own services from writing to
// strangers, and proof.go is the caller's side.
package gate

import (
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/internal/frame"
)

const (
	// decisionTimeout bounds a stranger's wait for a Policy to be set, and for that to catch up.
	decisionTimeout = 3 * time.Second
	// strangerTimeout bounds the negotiation of a stranger's stream, and its refusal.
	strangerTimeout = 10 * time.Second
	// maxDrained bounds what is read of a refused request.
	maxDrained = 256 << 10
)

// Caller is what a connection has shown of its far end.
type Caller struct {
	Peer peer.ID
	// Account is nil unless one has been proved on this connection.
	Account *[32]byte
}

// Policy says whom a Gate admits.
type Policy interface {
	// Admits is asked for every stream, so it must not wait for the network.
	Admits(Caller) bool
	// Refresh is called before a refusal, which may be due to stale knowledge.
	Refresh(ctx context.Context)
	// Refusal tells a caller what would get it admitted.
	Refusal(Caller) string
}

// Config connects a Gate to its host.
type Config struct {
	Host host.Host
	// Open opens a stream on one particular connection.
	Open func(context.Context, network.Conn, protocol.ID) (network.Stream, error)
	// Welcome is called, on a goroutine of its own, when a connection that has been refused is admitted.
	Welcome func(network.Conn)
}

// Gate guards one host. Until it has a Policy it admits everyone, or nobody if it was made shut.
type Gate struct {
	shut   bool
	config Config

	policy    atomic.Pointer[Policy]
	hasPolicy chan struct{} // closed by the first SetPolicy
	prover    atomic.Pointer[prover]

	standings sync.Map // network.Conn to *standing
	// exceptions has, by protocol.ID, the exception for each protocol whose refused streams are not just reset.
	exceptions sync.Map
}

// An exception says what becomes of a stream that is not admitted. At most one field is set.
type exception struct {
	// public passes it to the protocol's ordinary handler.
	public bool
	// reduced gets it at once, and refuse after the Policy has caught up.
	reduced func(network.Stream)
	refuse  func(s network.Stream, reason string)
}

// standing is what the Gate knows of one connection.
type standing struct {
	// proving is held while this host proves its own account on the connection, and proved is set after that.
	proving chan struct{}
	proved  atomic.Bool

	mu      sync.Mutex // guards the fields below, and is held while the Policy is asked
	account *[32]byte
	// admitted is the last verdict, if judged is set.
	judged, admitted bool
}

// New returns a Gate, which must be attached before its host listens or dials.
func New(shut bool) *Gate { return &Gate{shut: shut, hasPolicy: make(chan struct{})} }

// Attach puts the Gate before the host's handling of incoming streams, which is next.
func (g *Gate) Attach(config Config, next network.StreamHandler) {
	g.config = config
	config.Host.Network().Notify(&network.NotifyBundle{DisconnectedF: func(_ network.Network, conn network.Conn) { g.standings.Delete(conn) }})
	config.Host.Network().SetStreamHandler(func(s network.Stream) { g.serve(s, next) })
}

// SetPolicy puts a Policy in force, also on the connections that are open.
func (g *Gate) SetPolicy(p Policy) {
	if g.policy.Swap(&p) == nil {
		close(g.hasPolicy)
	}
	g.Recheck()
}

// Exempt lets anyone use a protocol.
func (g *Gate) Exempt(id protocol.ID) { g.exceptions.Store(id, exception{public: true}) }

// Reduce has handler serve the streams of a protocol that are not admitted, without any wait.
func (g *Gate) Reduce(id protocol.ID, handler func(network.Stream)) {
	g.exceptions.Store(id, exception{reduced: handler})
}

// OnRefusal has handler get the refused streams of a protocol, which are otherwise reset.
func (g *Gate) OnRefusal(id protocol.ID, handler func(s network.Stream, reason string)) {
	g.exceptions.Store(id, exception{refuse: handler})
}

// Refuse ends a stream with one frame. It discards the request, since a caller that cannot write may never read.
func Refuse(s network.Stream, refusal proto.Message) {
	conn := frame.New(context.Background(), s, strangerTimeout)
	defer conn.Close()
	if conn.Send(refusal) == nil && conn.CloseWrite() == nil {
		_ = s.SetReadDeadline(time.Now().Add(strangerTimeout))
		_, _ = io.CopyN(io.Discard, s, maxDrained)
	}
}

func (g *Gate) standing(conn network.Conn) *standing {
	known, ok := g.standings.Load(conn)
	if !ok {
		if known, _ = g.standings.LoadOrStore(conn, &standing{proving: make(chan struct{}, 1)}); conn.IsClosed() {
			g.standings.Delete(conn) // the notice of its end may have come already
		}
	}
	return known.(*standing)
}

// SetAccount records that the far end of a connection has proved an account.
func (g *Gate) SetAccount(conn network.Conn, account [32]byte) {
	s := g.standing(conn)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.account = &account
}

// Admits reports whether a connection may use the host. One that was admitted before and no longer is gets
// closed, which ends all its streams and relayed circuits.
func (g *Gate) Admits(conn network.Conn) bool {
	if !g.shut && g.policy.Load() == nil {
		return true
	}
	s := g.standing(conn)
	s.mu.Lock()
	defer s.mu.Unlock()
	policy := g.policy.Load()
	admitted := policy != nil && (*policy).Admits(Caller{conn.RemotePeer(), s.account})
	switch {
	case !s.judged || admitted == s.admitted:
	case admitted:
		go g.config.Welcome(conn)
	default:
		go conn.Close()
	}
	s.judged, s.admitted = true, admitted
	return admitted
}

// Recheck applies the Policy to every connection. Call it whenever its verdicts may have changed.
func (g *Gate) Recheck() {
	for _, conn := range g.config.Host.Network().Conns() {
		g.Admits(conn)
	}
}

// Decide is Admits, but first gives the Policy a moment to be set and to catch up. A refusal comes with its reason.
func (g *Gate) Decide(ctx context.Context, conn network.Conn) (admitted bool, reason string) {
	if g.Admits(conn) {
		return true, ""
	}
	ctx, cancel := context.WithTimeout(ctx, decisionTimeout)
	defer cancel()
	select {
	case <-g.hasPolicy:
	case <-ctx.Done():
		return false, "this node does not know yet who may use it; try again in a moment"
	}
	policy := *g.policy.Load()
	if policy.Refresh(ctx); g.Admits(conn) {
		return true, ""
	}
	s := g.standing(conn)
	s.mu.Lock()
	defer s.mu.Unlock()
	return false, policy.Refusal(Caller{conn.RemotePeer(), s.account})
}

// serve takes every incoming stream. For one that is not admitted it negotiates the protocol itself.
func (g *Gate) serve(s network.Stream, next network.StreamHandler) {
	if g.Admits(s.Conn()) {
		next(s)
		return
	}
	_ = s.SetDeadline(time.Now().Add(strangerTimeout))
	id, handle, err := g.config.Host.Mux().Negotiate(s)
	if err != nil {
		_ = s.ResetWithError(network.StreamProtocolNegotiationFailed)
		return
	}
	if s.SetDeadline(time.Time{}) != nil || s.SetProtocol(id) != nil {
		_ = s.ResetWithError(network.StreamResourceLimitExceeded)
		return
	}
	stored, _ := g.exceptions.Load(id)
	except, _ := stored.(exception)
	if except.reduced != nil {
		except.reduced(s)
		return
	}
	admitted, reason := except.public, ""
	if !admitted {
		admitted, reason = g.Decide(context.Background(), s.Conn())
	}
	switch {
	case admitted:
		_ = handle(id, s) // a host's handlers return no error
	case except.refuse != nil:
		except.refuse(s, reason)
	default:
		_ = s.ResetWithError(network.StreamGated)
	}
}
