package p2p

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/quic-go/quic-go"

	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	dialBackTimeout = 3 * time.Second
	dialBackPorts   = 8
	dialBackBurst   = 32 // requests at once from one IP address, which may have many nodes behind it
)

// dialBackLimits paces the requests of members apart from those of strangers.
type dialBackLimits struct{ members, strangers *rate.Limiter }

func newDialBackLimiter() *rate.Limiter {
	each := rate.Limit{RPS: 0.5, Burst: dialBackBurst}
	return &rate.Limiter{
		GlobalLimit: rate.Limit{RPS: 5, Burst: 4 * dialBackBurst},
		SubnetRateLimiter: rate.SubnetLimiter{
			IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: each}},
			IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 56, Limit: each}},
			GracePeriod:      time.Minute,
		},
	}
}

// DialBack asks p to dial this host's listening, mapped and announced ports, on
// the IP address that p sees it at. It returns the addresses that answered,
// which are none behind a closed NAT or firewall. An error means that p could
// not be asked or would not try.
func (h *Host) DialBack(ctx context.Context, p peer.ID) ([]ma.Multiaddr, error) {
	if len(h.cfg.Listen) == 0 {
		return nil, errors.New("this host does not listen, so it cannot be dialed back")
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	conn, err := h.fastestConn(ctx, p)
	if err != nil {
		return nil, err
	}
	addrs, err := h.askDialBack(ctx, conn)
	if err != nil {
		return nil, fmt.Errorf("asking %s to dial back: %w", p, err)
	}
	return addrs, nil
}

func (h *Host) askDialBack(ctx context.Context, conn network.Conn) ([]ma.Multiaddr, error) {
	h.gate.Prove(ctx, conn, netProtocol)
	ports := h.ports()
	resp, err := ask(ctx, conn, &netpb.Request{Kind: &netpb.Request_DialBack_{DialBack: &netpb.Request_DialBack{Ports: encodeAddrs(ports)}}})
	if err != nil {
		return nil, err
	}
	addrs := ma.Unique(ma.FilterAddrs(decodeAddrs(resp.Addrs, dialBackPorts), func(a ma.Multiaddr) bool {
		return ipOf(a).IsValid() && ma.Contains(ports, a[1:])
	}))
	sortAddrs(addrs)
	return addrs, nil
}

// ports returns the TCP and QUIC ports on which the host may be reachable.
func (h *Host) ports() (ports []ma.Multiaddr) {
	for _, addr := range slices.Concat(h.cfg.Announce, h.basic.AllAddrs()) {
		if isPort(addr[1:]) && !ma.Contains(ports, addr[1:]) {
			ports = append(ports, addr[1:])
		}
	}
	return first(ports, dialBackPorts)
}

// isPort reports whether addr is just /tcp/PORT or /udp/PORT/quic-v1.
func isPort(addr ma.Multiaddr) bool {
	return len(addr) == 1 && addr[0].Code() == ma.P_TCP ||
		len(addr) == 2 && addr[0].Code() == ma.P_UDP && addr[1].Code() == ma.P_QUIC_V1
}

// dialBackIP returns the one IP address that the peer of conn may have dialed back: the one that it
// calls from. So nobody can aim a dial-back at a third party.
func dialBackIP(conn network.Conn) (netip.Addr, error) {
	switch source := conn.RemoteMultiaddr(); {
	case isRelayed(source) || !ipOf(source).IsValid():
		return netip.Addr{}, errors.New("it cannot see your address on a relayed connection")
	case isWebSocket(source) && !isPublic(source):
		return netip.Addr{}, errors.New("it may be seeing a proxy's address and not yours; ask over TCP or QUIC")
	default:
		return ipOf(source), nil
	}
}

// allowDialBack reports whether the peer of conn is within its rate of requests.
func (h *Host) allowDialBack(conn network.Conn) bool {
	limiter := h.dialBacks.strangers
	if h.limits.IsMember(conn.RemotePeer()) {
		limiter = h.dialBacks.members
	}
	return limiter.Allow(ipOf(conn.RemoteMultiaddr()))
}

// serveDialBack dials the requested ports and returns the addresses that answered.
func (h *Host) serveDialBack(ctx context.Context, from network.Conn, req *netpb.Request_DialBack) ([][]byte, error) {
	ports := decodeAddrs(req.GetPorts(), dialBackPorts)
	switch _, err := dialBackIP(from); {
	case err != nil:
		return nil, err
	case len(ports) != len(req.GetPorts()) || len(ma.FilterAddrs(ports, isPort)) != len(ports):
		return nil, fmt.Errorf("give at most %d of /tcp/PORT and /udp/PORT/quic-v1", dialBackPorts)
	case !h.allowDialBack(from):
		return nil, errors.New("too many requests; try again in a minute")
	}
	dialer, err := h.newBackDialer()
	if err != nil {
		return nil, err
	}
	defer dialer.sockets.Close()
	answered := make([]ma.Multiaddr, len(ports))
	var dials sync.WaitGroup
	for i, port := range ports {
		dials.Go(func() {
			addr := ma.Join(from.RemoteMultiaddr()[:1], port)
			if conn, err := dialer.dial(ctx, addr, from.RemotePeer()); err == nil {
				answered[i] = addr
				_ = conn.Close()
			}
		})
	}
	dials.Wait()
	return encodeAddrs(slices.DeleteFunc(answered, func(a ma.Multiaddr) bool { return a == nil })), nil
}

// A backDialer dials from new sockets, or the asker's NAT would let the packets in through the mapping
// of the existing connection. It has a new key, or the asker might open its streams on its connections.
type backDialer struct {
	overTCP, overQUIC transport.Transport
	sockets           *quicreuse.ConnManager // the caller closes it
}

func (h *Host) newBackDialer() (*backDialer, error) {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		return nil, err
	}
	up, err := h.newUpgrader(key)
	if err != nil {
		return nil, err
	}
	overTCP, err := tcp.NewTCPTransport(up, h.limits, nil, tcp.DisableReuseport())
	if err != nil {
		return nil, err
	}
	sockets, err := quicreuse.NewConnManager(quic.StatelessResetKey{}, quic.TokenGeneratorKey{})
	if err != nil {
		return nil, err
	}
	overQUIC, err := libp2pquic.NewTransport(key, sockets, nil, nil, h.limits)
	if err != nil {
		return nil, errors.Join(err, sockets.Close())
	}
	return &backDialer{overTCP, quicTransport{overQUIC}, sockets}, nil
}

func (d *backDialer) dial(ctx context.Context, addr ma.Multiaddr, p peer.ID) (transport.CapableConn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialBackTimeout)
	defer cancel()
	if isQUIC(addr) {
		return d.overQUIC.Dial(ctx, addr, p)
	}
	return d.overTCP.Dial(ctx, addr, p)
}
