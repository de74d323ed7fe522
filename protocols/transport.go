package protocols

import (
	"context"
	"io"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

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
	// SetMembers tells the transport where the nodes are.
	SetMembers([]peer.AddrInfo)
}

// Over returns the Transport of a libp2p host.
func Over(host *p2p.Host) Transport { return hostTransport{host} }

type hostTransport struct{ *p2p.Host }

func (t hostTransport) Open(ctx context.Context, to peer.ID, proto protocol.ID) (Stream, error) {
	return t.OpenStream(ctx, to, proto)
}

// Transport returns the host's Transport for use inside the node. It also
// reaches the server itself, which libp2p cannot dial, and it leaves the
// host's members to the node.
func (s *Server) Transport() Transport { return serverTransport{s} }

type serverTransport struct{ server *Server }

func (t serverTransport) SetMembers([]peer.AddrInfo) {}

func (t serverTransport) Open(ctx context.Context, to peer.ID, proto protocol.ID) (Stream, error) {
	if to != t.server.host.ID() {
		return t.server.host.OpenStream(ctx, to, proto)
	}
	near, far := net.Pipe()
	go t.server.serve(pipe{far}, to, proto)
	return pipe{near}, nil
}

// pipe is a stream within the process. The protocols never half-close.
type pipe struct{ net.Conn }

func (p pipe) CloseWrite() error { return p.Close() }
func (p pipe) Reset() error      { return p.Close() }
