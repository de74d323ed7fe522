package p2p

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch/pb"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/internal/frame"
)

const (
	dcutrTries      = 3               // in a row; later ones come after punchRetry
	dcutrWindow     = 3 * time.Second // leaves room for TCP's second SYN and the handshake after it
	maxDCUtRMessage = 4 << 10
)

// offerDCUtR punches by the standard protocol on conn, if its peer has called through a relay and
// speaks that and not netProtocol. libp2p's service is not used: it gives up for good on a peer that
// begins to speak DCUtR a moment after it has called, as go-libp2p does; it dials whatever the peer
// lists; and it punches over TCP only from a listening port that other processes may share.
func (h *Host) offerDCUtR(conn network.Conn, speaks []protocol.ID) {
	if !isRelayed(conn.RemoteMultiaddr()) || conn.Stat().Direction != network.DirInbound ||
		!slices.Contains(speaks, holepunch.Protocol) || slices.Contains(speaks, netProtocol) || !h.gate.Admits(conn) {
		return
	}
	if _, offered := h.puncher.standard.LoadOrStore(conn, nil); offered {
		return
	}
	h.spawn(func() {
		defer h.puncher.standard.Delete(conn)
		for try := 1; h.ctx.Err() == nil && !conn.IsClosed(); try++ {
			if p := conn.RemotePeer(); h.directConn(p) == nil {
				if err := h.initiateDCUtR(conn); err != nil {
					log.Debugw("staying on the relay", "peer", p, "err", err)
				}
				h.notePunch(p)
			}
			if try >= dcutrTries {
				ctx, cancel := context.WithTimeout(h.ctx, punchRetry)
				h.stateChanged.await(ctx, nil, conn.IsClosed)
				cancel()
			}
		}
	})
}

func (h *Host) initiateDCUtR(conn network.Conn) error {
	p := conn.RemotePeer()
	end, err := h.beginPunch(p)
	if err != nil {
		return err
	}
	defer end()
	mine, fromTCP := h.punchAddrs(), h.spareTCPPort()
	if fromTCP.IsValid() {
		mine = append(mine, ma.StringCast(fmt.Sprintf("/ip4/%s/tcp/%d", fromTCP.Addr(), fromTCP.Port())))
	}
	theirs, err := h.synchronize(conn, mine)
	if err != nil {
		return err
	}
	theirs = ma.FilterAddrs(theirs, isEndpoint, isPublic)

	// The peer now dials as the client, over QUIC and TCP alike.
	ctx, cancel := context.WithTimeout(h.ctx, dcutrWindow)
	var sends sync.WaitGroup
	sends.Go(func() { h.openNAT(ctx, theirs) })
	if fromTCP.IsValid() {
		// This dial is not cut short when QUIC gets through, as the peer may be using both already.
		toTCP := first(ma.FilterAddrs(theirs, isTCP, func(a ma.Multiaddr) bool { return ipOf(a).Is4() }), 1)
		h.dialCaller(withTCPPunch(ctx, fromTCP.Port()), p, toTCP)
	}
	direct := h.stateChanged.await(ctx, nil, func() bool { return h.directConn(p) != nil })
	cancel()
	sends.Wait()
	if direct {
		return nil
	}

	// This side's NAT may let nobody in, while the peer's ports are open.
	ctx, cancel = context.WithTimeout(h.ctx, dcutrWindow)
	defer cancel()
	h.dialCaller(ctx, p, slices.Concat(first(ma.FilterAddrs(theirs, isTCP), 2), first(ma.FilterAddrs(theirs, isQUIC), 2)))
	if h.directConn(p) == nil {
		return errors.New("no packet got through")
	}
	return nil
}

// synchronize swaps addresses with the peer of conn, and returns when the peer is about to dial.
func (h *Host) synchronize(conn network.Conn, mine []ma.Multiaddr) (theirs []ma.Multiaddr, err error) {
	ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
	defer cancel()
	s, err := openOn(ctx, conn, holepunch.Protocol)
	if err != nil {
		return nil, err
	}
	c := frame.New(ctx, s, netTimeout)
	defer c.Close()
	start := time.Now()
	if err := sendDCUtR(c, pb.HolePunch_CONNECT, mine); err != nil {
		return nil, err
	}
	if theirs, err = receiveDCUtR(c, pb.HolePunch_CONNECT); err != nil {
		return nil, err
	}
	roundTrip := time.Since(start)
	if err := sendDCUtR(c, pb.HolePunch_SYNC, nil); err != nil {
		return nil, err
	}
	sleep(ctx, roundTrip/2)
	return theirs, nil
}

// serveDCUtR answers a peer that this host has called through a relay.
func (h *Host) serveDCUtR(s network.Stream) {
	conn := s.Conn()
	if !isRelayed(conn.RemoteMultiaddr()) || conn.Stat().Direction != network.DirOutbound {
		_ = s.Reset()
		return
	}
	ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
	defer cancel()
	c := frame.New(ctx, s, netTimeout)
	defer c.Close()
	mine := h.punchAddrs()
	theirs, err := receiveDCUtR(c, pb.HolePunch_CONNECT)
	if err == nil {
		err = sendDCUtR(c, pb.HolePunch_CONNECT, mine)
	}
	if err == nil {
		_, err = receiveDCUtR(c, pb.HolePunch_SYNC)
	}
	if err == nil {
		err = h.dialThroughHole(ctx, conn.RemotePeer(), punchTargets(theirs, mine))
	}
	if err != nil {
		log.Debugw("staying on the relay", "peer", conn.RemotePeer(), "err", err)
	}
}

func sendDCUtR(c *frame.Conn, kind pb.HolePunch_Type, addrs []ma.Multiaddr) error {
	return c.Send(&pb.HolePunch{Type: &kind, ObsAddrs: encodeAddrs(addrs)})
}

func receiveDCUtR(c *frame.Conn, kind pb.HolePunch_Type) ([]ma.Multiaddr, error) {
	var msg pb.HolePunch
	if err := c.Receive(&msg, maxDCUtRMessage); err != nil {
		return nil, err
	}
	if msg.GetType() != kind {
		return nil, fmt.Errorf("DCUtR: got %v in place of %v", msg.GetType(), kind)
	}
	// go-libp2p lists its circuits and all its transports too, so look further than for Punch.
	return first(ma.FilterAddrs(decodeAddrs(msg.ObsAddrs, len(msg.ObsAddrs)), isEndpoint), maxPunchAddrs), nil
}

// spareTCPPort returns the host's observed IP address with a TCP port that is free, or the zero
// value. It is where a dial from that port comes from, if the NAT keeps ports.
func (h *Host) spareTCPPort() netip.AddrPort {
	spare, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return netip.AddrPort{}
	}
	defer spare.Close()
	return netip.AddrPortFrom(h.reach.observedIP(), spare.Addr().(*net.TCPAddr).AddrPort().Port())
}

// withTCPPunch makes a TCP dial come from port, and take the server's part in the handshake. The
// port travels as the reason, because the swarm hands a transport no other value of the context.
func withTCPPunch(ctx context.Context, port uint16) context.Context {
	return network.WithSimultaneousConnect(ctx, false, strconv.Itoa(int(port)))
}

// tcpDialer dials from the port of withTCPPunch, and otherwise from any.
type tcpDialer struct{}

func newTCPDialer(ma.Multiaddr) (tcp.ContextDialer, error) { return tcpDialer{}, nil }

func (tcpDialer) DialContext(ctx context.Context, family, address string) (net.Conn, error) {
	var d net.Dialer
	_, _, reason := network.GetSimultaneousConnect(ctx)
	if port, err := strconv.Atoi(reason); err == nil {
		d.LocalAddr = &net.TCPAddr{Port: port}
	}
	return d.DialContext(ctx, family, address)
}
