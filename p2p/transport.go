package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// rankDials gives TCP a head start over QUIC, and both over WebSocket and
// relays. The swarm moves on early when every dial under way has failed.
func rankDials(addrs []ma.Multiaddr) []network.AddrDelay {
	const headStart, stagger = 300 * time.Millisecond, 50 * time.Millisecond
	addrs = slices.Clone(addrs)
	sortAddrs(addrs)
	local := ma.FilterAddrs(addrs, manet.IsIPLoopback)
	addrs = append(local, slices.DeleteFunc(addrs, manet.IsIPLoopback)...)

	starts := [...]time.Duration{0, headStart, 2 * headStart, 2 * headStart}
	if !slices.ContainsFunc(addrs, isPublic) {
		starts[3] = 2 * stagger // try relays early: private addresses answer quickly or not at all
	}
	var earlier [len(starts)]time.Duration
	var ranked []network.AddrDelay
	var relays []peer.ID
	for _, addr := range addrs {
		if relay := relayOf(addr); relay != "" {
			if slices.Contains(relays, relay) {
				continue // one dial covers all the known addresses of a relay
			}
			relays = append(relays, relay)
		}
		rank := transportRank(addr)
		delay := starts[rank] + min(earlier[rank], 4)*stagger
		earlier[rank]++
		if manet.IsIPLoopback(addr) {
			delay *= 10 // loopback loses no packets, so a slow handshake only means a busy machine
		}
		ranked = append(ranked, network.AddrDelay{Addr: addr, Delay: delay})
	}
	return ranked
}

// quicTransport makes a QUIC dial to a closed port fail at once, as a TCP dial does. The kernel
// reports no refusals on the shared QUIC socket, so Dial also sends a byte from a connected one.
type quicTransport struct{ transport.Transport }

func (t quicTransport) Dial(ctx context.Context, addr ma.Multiaddr, p peer.ID) (transport.CapableConn, error) {
	if punching, _, _ := network.GetSimultaneousConnect(ctx); punching {
		return t.Transport.Dial(ctx, addr, p)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if probe, err := dialUDP(addr); err == nil {
		defer probe.Close()
		go func() {
			// A QUIC server ignores this byte; a closed port answers with ICMP.
			_, err := probe.Write([]byte{0})
			if err == nil {
				_, err = probe.Read(make([]byte, 1))
			}
			if errors.Is(err, syscall.ECONNREFUSED) {
				cancel(syscall.ECONNREFUSED)
			}
		}()
	}
	conn, err := t.Transport.Dial(ctx, addr, p)
	if err != nil && errors.Is(context.Cause(ctx), syscall.ECONNREFUSED) {
		return nil, syscall.ECONNREFUSED
	}
	return conn, err
}

func (t quicTransport) Close() error { return t.Transport.(io.Closer).Close() }

func dialUDP(addr ma.Multiaddr) (net.Conn, error) {
	netw, hostPort, err := manet.DialArgs(addr)
	if err != nil {
		return nil, err
	}
	return net.Dial(netw, hostPort)
}
