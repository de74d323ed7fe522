package protocols

import (
	"bytes"
	"context"
	"errors"
	"runtime/debug"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/gate"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

var streamProtocols = []protocol.ID{SliverProtocol, SymbolProtocol, MetadataProtocol}

// ServerConfig describes the network that a Server answers for.
type ServerConfig struct {
	Network chain.NetworkID
	Shards  int
	// Observe, if set, is told how each request ended. The operation is the
	// request's field name in walrus.proto, or "unknown".
	Observe func(operation string, err error)
}

// Server answers the three stream protocols on a host.
type Server struct {
	host    *p2p.Host
	config  ServerConfig
	service Service

	ctx    context.Context
	cancel context.CancelFunc
	mu     sync.Mutex // guards active.Add, so that no request starts once Close has ended ctx
	active sync.WaitGroup
}

// Serve starts answering for service.
func Serve(host *p2p.Host, config ServerConfig, service Service) *Server {
	s := &Server{host: host, config: config, service: service}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	for _, proto := range streamProtocols {
		host.Gate().OnRefusal(proto, refuseStranger)
		host.SetStreamHandler(proto, func(stream network.Stream) {
			s.serve(stream, stream.Conn().RemotePeer(), proto)
		})
	}
	return s
}

// refuseStranger answers a peer that a closed network does not admit.
func refuseStranger(stream network.Stream, reason string) {
	gate.Refuse(stream, &pb.Reply{Body: &pb.Reply_Refusal{Refusal: Refuse(NoAccess, "%s", reason).toWire()}})
}

// Close aborts the requests under way and waits for them to end.
func (s *Server) Close() {
	for _, proto := range streamProtocols {
		s.host.RemoveStreamHandler(proto)
	}
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.active.Wait()
}

func (s *Server) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.active.Add(1)
	return true
}

func (s *Server) serve(stream Stream, from peer.ID, proto protocol.ID) {
	if !s.enter() {
		_ = stream.Reset()
		return
	}
	defer s.active.Done()
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	h := &handler{
		ctx: ctx, conn: frame.New(ctx, stream, idleTimeout), shards: s.config.Shards, service: s.service,
		caller: Caller{Peer: from, Drop: cancel},
	}

	var request pb.Request
	err := s.readRequest(h.conn, &request, proto)
	if err == nil {
		h.caller.Arrived, h.caller.Background = time.Now(), request.GetBackground()
		stop := h.startHeartbeat()
		err = h.answerSafely(&request)
		stop()
	}
	if s.config.Observe != nil {
		s.config.Observe(operation(&request), err)
	}
	if err != nil && h.refuse(nil, err) != nil {
		h.conn.Reset()
		return
	}
	h.conn.Close()
}

func (s *Server) readRequest(conn *frame.Conn, request *pb.Request, proto protocol.ID) error {
	err := conn.ReceiveWithin(request, maxFrame(s.config.Shards), requestTimeout)
	var tooLarge *frame.TooLargeError
	switch {
	case errors.As(err, &tooLarge):
		return Refuse(FrameTooLarge, "%v", err)
	case errors.Is(err, frame.ErrMalformed):
		return Refuse(Malformed, "%v", err)
	case err != nil:
		return streamError{err}
	case protocolOf(request) != proto:
		return Refuse(Malformed, "%s does not carry request %q", proto, operation(request))
	case len(request.GetNetwork()) > 0 && !bytes.Equal(request.GetNetwork(), s.config.Network[:]):
		return Refuse(WrongNetwork, "this node belongs to network %s", s.config.Network)
	}
	return nil
}

// answerSafely turns a panic into a refusal, so that one request cannot end the process.
func (h *handler) answerSafely(request *pb.Request) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			log.Errorf("a request from %s panicked; please report this: %v\n%s", h.caller.Peer, cause, debug.Stack())
			err = Refuse(Internal, "the node failed on this request")
		}
	}()
	return h.answer(request)
}

func protocolOf(request *pb.Request) protocol.ID {
	switch request.GetBody().(type) {
	case *pb.Request_Put, *pb.Request_Confirm, *pb.Request_GetSlivers, *pb.Request_Announce, *pb.Request_GetHoldings:
		return SliverProtocol
	case *pb.Request_GetSymbols, *pb.Request_Disprove:
		return SymbolProtocol
	case *pb.Request_GetMetadata, *pb.Request_GetStatus, *pb.Request_GetHealth, *pb.Request_GetRecords:
		return MetadataProtocol
	}
	return ""
}

func operation(request *pb.Request) string {
	m := request.ProtoReflect()
	if field := m.WhichOneof(m.Descriptor().Oneofs().ByName("body")); field != nil {
		return string(field.Name())
	}
	return "unknown"
}
