package protocols

import (
	"context"
	"io"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"

	"github.com/walrusd/walrusd/p2p"
)

// Stream is the part of a libp2p stream that the protocols use.
type Stream interface {
	io.ReadWriteCloser
	CloseWrite() error
	Reset() error
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// Transport opens streams to nodes.
type Transport interface {
	// Open dials the peer if need be.
	Open(ctx context.Context, to peer.ID, proto protocol.ID) (Stream, error)
	// Prepare says that a stream to the peer is likely soon. It does not wait.
	Prepare(peer.ID)
	// SetMembers tells the transport where the nodes are.
	SetMembers([]peer.AddrInfo)
}

// Over returns the Transport of a libp2p host.
func Over(host *p2p.Host) Transport { return hostTransport{host} }

type hostTransport struct{ *p2p.Host }

func (t hostTransport) Open(ctx context.Context, to peer.ID, proto protocol.ID) (Stream, error) {
	return t.OpenStream(ctx, to, proto)
}

// Prepare opens a ping stream in the background, where a plain dial would not do: only OpenStream
// finds a peer that has moved and waits for a hole punch, which takes many round trips.
func (t hostTransport) Prepare(to peer.ID) {
	if to == t.ID() || t.Network().Connectedness(to) != network.NotConnected {
		return
	}
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), replyTimeout)
		defer cancel()
		if stream, err := t.OpenStream(ctx, to, ping.ID); err == nil {
			_ = stream.Close()
		}
	}()
}

// Transport returns the Transport that a node uses for its own calls. It also reaches this server,
// which libp2p cannot dial. Its SetMembers does nothing, since the node sets the host's members.
func (s *Server) Transport() Transport { return serverTransport{hostTransport{s.host}, s} }

type serverTransport struct {
	hostTransport
	server *Server
}

func (t serverTransport) SetMembers([]peer.AddrInfo) {}

func (t serverTransport) Open(ctx context.Context, to peer.ID, proto protocol.ID) (Stream, error) {
	if to != t.ID() {
		return t.hostTransport.Open(ctx, to, proto)
	}
	near, far := net.Pipe()
	go t.server.serve(pipe{far}, to, proto)
	return pipe{near}, nil
}

// pipe is a Stream within the process. It cannot half-close, which the protocols never need.
type pipe struct{ net.Conn }

func (p pipe) CloseWrite() error { return p.Close() }
func (p pipe) Reset() error      { return p.Close() }
