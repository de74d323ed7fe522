package p2p

import (
	"context"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
	xrate "golang.org/x/time/rate"

	"github.com/walrusd/walrusd/p2p/internal/limits"
	"github.com/walrusd/walrusd/p2p/internal/throttle"
)

// DefaultRelayRate is the relay's budget, in bytes per second, unless
// Config.RelayRate sets another.
const DefaultRelayRate = 16 << 20

// A relay refuses strangers' calls to a member that has strangerCircuits open, which keeps the rest
// of its circuits for other members. A circuit is counted only once it is open, so strangers' calls
// to each member are also limited to strangerCalls a second.
const strangerCircuits, strangerCalls = 224, 32

// startRelay serves circuit relay v2. Circuits have no limit of time or size, because gossipsub
// ignores limited connections. Config.RelayRate bounds their total rate instead.
func (h *Host) startRelay() error {
	rate := h.cfg.RelayRate
	if rate == 0 {
		rate = DefaultRelayRate
	}
	budget := throttle.NewBudget(rate)
	meter := func(s network.Stream) network.Stream {
		return countedStream{throttle.Wrap(h.throttled(s), nil, budget), &h.relayed}
	}
	const reservations = 1024 // only members get one
	calls, err := lru.New[peer.ID, *xrate.Limiter](reservations)
	if err != nil {
		return err
	}
	service, err := relay.New(circuitHost{h.basic, h, meter},
		relay.WithACL(&membersOnly{h: h, calls: calls}),
		relay.WithReservationAddressFilter(isPublic),
		relay.WithResources(relay.Resources{
			ReservationTTL:        reservationTTL,
			MaxReservations:       reservations,
			MaxReservationsPerIP:  reservations,
			MaxReservationsPerASN: reservations,
			MaxCircuits:           limits.CircuitsPerPeer,
			BufferSize:            16 << 10,
		}))
	if err != nil {
		return err
	}
	h.onClose(service.Close)
	return nil
}

// membersOnly is the relay's access list: anyone may call a member, and nobody else can be called.
type membersOnly struct {
	h     *Host
	calls *lru.Cache[peer.ID, *xrate.Limiter] // paces the strangers' calls to each member
}

func (m *membersOnly) AllowReserve(p peer.ID, _ ma.Multiaddr) bool { return m.h.limits.IsMember(p) }

func (m *membersOnly) AllowConnect(from peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	if !m.h.limits.IsMember(to) {
		return false
	}
	if m.h.limits.IsMember(from) {
		return true
	}
	m.calls.ContainsOrAdd(to, xrate.NewLimiter(strangerCalls, strangerCalls))
	pace, ok := m.calls.Get(to)
	return ok && m.h.circuitsTo(to) < strangerCircuits && pace.Allow()
}

// circuitsTo counts the calls that the host relays to p.
func (h *Host) circuitsTo(p peer.ID) (count int) {
	for _, conn := range h.swarm.ConnsToPeer(p) {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == proto.ProtoIDv2Stop {
				count++
			}
		}
	}
	return count
}

// circuitHost is the host that libp2p's relay service and relay client are given. It opens their
// streams on the best direct connection, the newest of its transport. libp2p would pick the one
// with the most streams, which after a change of address is the dead one.
type circuitHost struct {
	host.Host
	h    *Host
	wrap func(network.Stream) network.Stream
}

func (h *Host) circuitClient() circuitHost {
	return circuitHost{h.basic, h, func(s network.Stream) network.Stream { return s }}
}

func (c circuitHost) NewStream(ctx context.Context, p peer.ID, protos ...protocol.ID) (network.Stream, error) {
	conn, err := c.h.connectDirectly(ctx, p)
	if err != nil {
		return nil, err
	}
	c.h.gate.Prove(ctx, conn, protos[0])
	s, err := openOn(ctx, conn, protos[0])
	if err != nil {
		return nil, err
	}
	return c.wrap(s), nil
}

func (c circuitHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	c.Host.SetStreamHandler(id, func(s network.Stream) { handler(c.wrap(s)) })
}

type countedStream struct {
	network.Stream
	written *atomic.Uint64
}

func (s countedStream) Write(p []byte) (int, error) {
	n, err := s.Stream.Write(p)
	s.written.Add(uint64(n))
	return n, err
}
