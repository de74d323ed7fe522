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

	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	punchWindow   = 2 * time.Second // for which both sides send
	punchPatience = 5 * time.Second // for which a stream waits, before it takes the relay
	punchRetry    = time.Minute
	maxPunchAddrs = 16
)

// puncher turns relayed connections into direct ones. It does the work of
// DCUtR, which never retries, does not tell when it has given up, and stays
// dormant on a client that has only just learned its address.
type puncher struct {
	mu       sync.Mutex                // guards attempts
	attempts map[network.Conn]*attempt // the latest on each relayed connection
}

type attempt struct {
	done   chan struct{}
	giveUp context.CancelFunc
	// These are set before done closes.
	ended time.Time
	ok    bool
}

// punch makes sure that a direct connection has been tried for in place of the
// relayed conn. It returns a channel that closes when a stream need wait no
// longer. Only the peer that dialed makes the first attempt; the other expects it.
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
	lead := last != nil || conn.Stat().Direction == network.DirOutbound
	ctx, cancel := context.WithTimeout(h.ctx, punchPatience)
	next := &attempt{done: make(chan struct{}), giveUp: cancel}
	finish := func() {
		cancel()
		next.ended = time.Now()
		close(next.done)
	}
	if conn.IsClosed() || !h.spawn(func() { defer finish(); next.ok = h.runAttempt(ctx, conn, lead) }) {
		finish()
		return next.done
	}
	h.puncher.attempts[conn] = next
	return next.done
}

func (h *Host) runAttempt(ctx context.Context, conn network.Conn, lead bool) bool {
	p := conn.RemotePeer()
	if lead {
		if err := h.leadPunch(ctx, conn); err != nil {
			log.Debugw("staying on the relay", "peer", p, "err", err)
		}
	} else {
		h.news.await(ctx, nil, func() bool { return h.directConn(p) != nil || conn.IsClosed() })
	}
	return h.notePunch(p)
}

// notePunch records how a punch to p turned out, and reports whether there is a
// direct connection.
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

func (h *Host) leadPunch(ctx context.Context, conn network.Conn) error {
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
	// The peer starts when it sees the stream end, half a round trip from now.
	if err := c.CloseWrite(); err != nil {
		return err
	}
	sleep(ctx, roundTrip/2)

	ctx, cancel := context.WithTimeout(ctx, punchWindow)
	defer cancel()
	h.Peerstore().AddAddrs(p, punchTargets(decodeAddrs(resp.Addrs, maxPunchAddrs), mine), punchWindow)
	var dial sync.WaitGroup
	defer dial.Wait()
	defer cancel()
	dial.Go(func() {
		_, _ = h.swarm.DialPeer(network.WithSimultaneousConnect(network.WithForceDirectDial(ctx, "punch"), true, "punch"), p)
	})
	// The peer's dial may be the one that gets through.
	if !h.news.await(ctx, nil, func() bool { return h.directConn(p) != nil }) {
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
	for _, addr := range first(ma.FilterAddrs(theirs, isQUIC), 4) {
		sends.Go(func() { h.knock(ctx, addr) })
	}
	// A peer that offers TCP is open, and can be dialed from behind any NAT.
	if open := first(slices.DeleteFunc(theirs, isQUIC), 2); len(open) > 0 {
		h.Peerstore().AddAddrs(p, open, punchWindow)
		sends.Go(func() { _, _ = h.connectDirectly(ctx, p) })
	}
	// An older direct connection may be a dead one, which the peer is replacing.
	h.news.await(ctx, nil, func() bool {
		direct := h.directConn(p)
		return direct != nil && direct.Stat().Opened.After(start)
	})
}

// knock opens this side's NAT for addr by sending to it from the QUIC socket.
func (h *Host) knock(ctx context.Context, addr ma.Multiaddr) {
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

// punchAddrs returns where a peer might get through: the QUIC socket from
// outside, the ports that answered a dial-back, and the host's own interfaces.
func (h *Host) punchAddrs() []ma.Multiaddr {
	var addrs []ma.Multiaddr
	if outside := h.outsideQUIC(); outside != nil {
		addrs = append(addrs, outside)
	}
	addrs = append(addrs, h.reach.currentVerdict().addrs...)
	for _, addr := range h.basic.AllAddrs() {
		if isEndpoint(addr) && !manet.IsIPLoopback(addr) && isPublic(addr) == isQUIC(addr) && !ma.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return first(addrs, maxPunchAddrs)
}

// punchTargets picks the addresses worth dialing. Private ones are, if both
// peers are behind the same NAT, which may not pass traffic back inside.
func punchTargets(theirs, mine []ma.Multiaddr) []ma.Multiaddr {
	neighbours := slices.ContainsFunc(theirs, func(a ma.Multiaddr) bool {
		return isPublic(a) && slices.ContainsFunc(mine, func(b ma.Multiaddr) bool { return ipOf(a) == ipOf(b) })
	})
	return ma.FilterAddrs(theirs, isEndpoint, func(a ma.Multiaddr) bool {
		return isPublic(a) || neighbours && !manet.IsIPLoopback(a)
	})
}
