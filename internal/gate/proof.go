package gate

import (
	"context"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

type prover struct {
	protocol protocol.ID
	prove    func(context.Context, network.Stream)
}

// StartProving makes Prove run prove, on a stream of that protocol, once for each connection. prove ends the stream.
func (g *Gate) StartProving(id protocol.ID, prove func(context.Context, network.Stream)) {
	g.prover.Store(&prover{id, prove})
}

// Prove gets this host admitted on a connection, before a stream of that protocol is opened there. It reports
// nothing: if it fails, that stream is refused with the reason.
func (g *Gate) Prove(ctx context.Context, conn network.Conn, before protocol.ID) {
	p := g.prover.Load()
	if p == nil || before == p.protocol {
		return
	}
	s := g.standing(conn)
	select {
	case s.proving <- struct{}{}:
		defer func() { <-s.proving }()
	case <-ctx.Done():
		return
	}
	if s.proved.Load() {
		return
	}
	if stream, err := g.config.Open(ctx, conn, p.protocol); err == nil {
		p.prove(ctx, stream)
	}
	s.proved.Store(ctx.Err() == nil)
}

// Forget makes Prove start over with a peer that has refused this host.
func (g *Gate) Forget(p peer.ID) {
	for _, conn := range g.config.Host.Network().ConnsToPeer(p) {
		g.standing(conn).proved.Store(false)
	}
}
