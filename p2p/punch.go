package p2p

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/semaphore"

	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	punchWindow   = 2 * time.Second // how long both sides send packets
	punchTimeout  = 5 * time.Second // how long a new stream waits for a punch before it uses the relay
	punchRetry    = time.Minute
	maxPunchAddrs = 16
)

// puncher replaces relayed connections with direct ones by hole punching. Hosts of this package do
// not use DCUtR with each other: only the side that was called may start it, so a caller could
// neither try again nor learn that its streams should stop waiting.
type puncher struct {
	mu        sync.Mutex                     // guards attempts
	attempts  map[network.Conn]*punchAttempt // the latest on each relayed connection
	standard  sync.Map                       // the set of relayed network.Conns on which DCUtR is offered
	strangers *semaphore.Weighted            // counts the punches under way with strangers
}

type punchAttempt struct {
	done   chan struct{}
	giveUp context.CancelFunc
	ended  time.Time // set before done closes
	ok     bool      // set before done closes: there is a direct connection
}

// punch starts a hole punch to the peer of the relayed conn, unless one is under way or has lately
// failed. The channel closes when that attempt is over. The side that dialed conn initiates the
// first attempt while the other side waits for it; either side initiates a retry.
func (h *Host) punch(conn network.Conn) <-chan struct{} {
	h.puncher.mu.Lock()
	defer h.puncher.mu.Unlock()
	last := h.puncher.attempts[conn]
	if last != nil {
		select {
		case <-last.done:
			if !last.ok && time.Since(last.ended) < punchRetry {
				return last.done
			}
		default:
			return last.done
		}
	}
	initiate := last != nil || conn.Stat().Direction == network.DirOutbound
	ctx, cancel := context.WithTimeout(h.ctx, punchTimeout)
	next := &punchAttempt{done: make(chan struct{}), giveUp: cancel}
	finish := func() {
		cancel()
		next.ended = time.Now()
		close(next.done)
	}
	if conn.IsClosed() || !h.spawn(func() { defer finish(); next.ok = h.runPunch(ctx, conn, initiate) }) {
		finish()
		return next.done
	}
	h.puncher.attempts[conn] = next
	return next.done
}

func (h *Host) runPunch(ctx context.Context, conn network.Conn, initiate bool) bool {
	p := conn.RemotePeer()
	if initiate {
		if err := h.initiatePunch(ctx, conn); err != nil {
			log.Debugw("staying on the relay", "peer", p, "err", err)
		}
	} else {
		h.stateChanged.await(ctx, nil, func() bool { return h.directConn(p) != nil || conn.IsClosed() })
	}
	return h.notePunch(p)
}

// notePunch records the outcome of a punch for Reachability, and reports whether p is now direct.
func (h *Host) notePunch(p peer.ID) bool {
	direct := h.directConn(p)
	r := &h.reach
	r.mu.Lock()
	defer r.mu.Unlock()
	if direct != nil && isQUIC(direct.RemoteMultiaddr()) && isPublic(direct.RemoteMultiaddr()) {
		r.punched = direct
	} else if direct == nil && r.punched != nil && r.punched.IsClosed() {
		r.punched = nil
	}
	return direct != nil
}

func (h *Host) initiatePunch(ctx context.Context, conn network.Conn) error {
	h.gate.Prove(ctx, conn, netProtocol)
	p, mine := conn.RemotePeer(), h.punchAddrs()
	s, err := openOn(ctx, conn, netProtocol)
	if err != nil {
		return err
	}
	c := frame.New(ctx, s, netTimeout)
	defer c.Close()
	start := time.Now()
	resp, err := exchange(c, &netpb.Request{Kind: &netpb.Request_Punch_{Punch: &netpb.Request_Punch{Addrs: encodeAddrs(mine)}}})
	if err != nil {
		return err
	}
	roundTrip := time.Since(start) - time.Duration(resp.HeldMicros)*time.Microsecond
	// The peer starts sending when it sees the stream end, so wait half a round trip to match it.
	if err := c.CloseWrite(); err != nil {
		return err
	}
	sleep(ctx, roundTrip/2)
	return h.dialThroughHole(ctx, p, punchTargets(decodeAddrs(resp.Addrs, maxPunchAddrs), mine))
}

// dialThroughHole is the caller's part of a punch: it dials p at addrs while p opens its NAT.
func (h *Host) dialThroughHole(ctx context.Context, p peer.ID, addrs []ma.Multiaddr) error {
	ctx, cancel := context.WithTimeout(ctx, punchWindow)
	defer cancel()
	h.Peerstore().AddAddrs(p, addrs, punchWindow)
	var dial sync.WaitGroup
	defer dial.Wait()
	defer cancel()
	dial.Go(func() {
		_, _ = h.swarm.DialPeer(network.WithSimultaneousConnect(network.WithForceDirectDial(ctx, "punch"), true, "punch"), p)
	})
	// The peer's dial may be the one that gets through.
	if !h.stateChanged.await(ctx, nil, func() bool { return h.directConn(p) != nil }) {
		return errors.New("no packet got through")
	}
	return nil
}

func (h *Host) servePunch(ctx context.Context, c *frame.Conn, conn network.Conn, req *netpb.Request_Punch) {
	p, start := conn.RemotePeer(), time.Now()
	defer func() {
		h.notePunch(p)
		h.puncher.mu.Lock()
		defer h.puncher.mu.Unlock()
		if expected := h.puncher.attempts[conn]; expected != nil && conn.Stat().Direction == network.DirInbound {
			expected.giveUp()
		}
	}()
	end, err := h.beginPunch(p)
	if err != nil {
		_ = c.Send(&netpb.Response{Refusal: err.Error()}) // if this fails, the caller sees a broken stream
		return
	}
	defer end()
	mine := h.punchAddrs()
	if c.Send(&netpb.Response{Addrs: encodeAddrs(mine), HeldMicros: uint32(time.Since(start).Microseconds())}) != nil {
		return
	}
	if err := c.Receive(new(netpb.Request), 0); !errors.Is(err, io.EOF) {
		return
	}

	ctx, cancel := context.WithTimeout(ctx, punchWindow)
	var sends sync.WaitGroup
	defer sends.Wait()
	defer cancel()
	theirs := ma.FilterAddrs(decodeAddrs(req.GetAddrs(), maxPunchAddrs), isEndpoint, isPublic)
	sends.Go(func() { h.openNAT(ctx, theirs) })
	// A peer offers a public TCP address only if it answered a dial-back, so simply dial it.
	sends.Go(func() { h.dialCaller(ctx, p, first(ma.FilterAddrs(theirs, isTCP), 2)) })
	// Wait for a new direct connection. An older one may be dead, and the reason for this punch.
	h.stateChanged.await(ctx, nil, func() bool {
		direct := h.directConn(p)
		return direct != nil && direct.Stat().Opened.After(start)
	})
}

// openNAT sends packets from the QUIC socket to the first few QUIC addresses of addrs, until ctx
// ends, so that this side's NAT lets theirs in.
func (h *Host) openNAT(ctx context.Context, addrs []ma.Multiaddr) {
	var sends sync.WaitGroup
	for _, addr := range first(ma.FilterAddrs(addrs, isQUIC), 4) {
		sends.Go(func() { h.sendPackets(ctx, addr) })
	}
	sends.Wait()
}

func (h *Host) sendPackets(ctx context.Context, addr ma.Multiaddr) {
	to, _, err := quicreuse.FromQuicMultiaddr(addr)
	if err != nil {
		return
	}
	family := "udp6"
	if ipOf(addr).Is4() {
		family = "udp4"
	}
	socket, err := h.sockets.TransportForDial(family, to)
	if err != nil {
		return
	}
	defer socket.DecreaseCount()
	packet := make([]byte, 16)
	_, _ = rand.Read(packet[1:]) // with a first byte of zero it is not QUIC, and gets no answer
	for wait := 50 * time.Millisecond; ; wait *= 2 {
		if _, err := socket.WriteTo(packet, to); err != nil || !sleep(ctx, wait) {
			return
		}
	}
}

// punchAddrs returns the addresses to offer in a punch: the QUIC socket's observed address, those
// that answered a dial-back, and the host's own public QUIC and private TCP addresses.
func (h *Host) punchAddrs() []ma.Multiaddr {
	var addrs []ma.Multiaddr
	if observed := h.observedQUIC(); observed != nil {
		addrs = append(addrs, observed)
	}
	addrs = append(addrs, h.reach.lastProbe().addrs...)
	for _, addr := range h.basic.AllAddrs() {
		if isEndpoint(addr) && !manet.IsIPLoopback(addr) && isPublic(addr) == isQUIC(addr) && !ma.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return first(addrs, maxPunchAddrs)
}

// punchTargets picks which of the peer's addresses to dial: the public ones and, if both peers are
// behind one NAT, the private ones too, since a NAT may not loop traffic back inside.
func punchTargets(theirs, mine []ma.Multiaddr) []ma.Multiaddr {
	neighbours := slices.ContainsFunc(theirs, func(a ma.Multiaddr) bool {
		return isPublic(a) && slices.ContainsFunc(mine, func(b ma.Multiaddr) bool { return ipOf(a) == ipOf(b) })
	})
	return ma.FilterAddrs(theirs, isEndpoint, func(a ma.Multiaddr) bool {
		return isPublic(a) || neighbours && !manet.IsIPLoopback(a)
	})
}
