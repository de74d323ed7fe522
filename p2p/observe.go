package p2p

import (
	"context"
	"crypto/rand"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"

	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	observeTimeout = 2 * time.Second
	observeTTL     = 20 * time.Second // a NAT may drop an idle UDP mapping after 30 seconds
)

// observation caches the observed address of the host's QUIC socket: the one that peers see.
type observation struct {
	mu      sync.Mutex // guards the fields below, and is held while observing
	addr    ma.Multiaddr
	ip      netip.Addr // reach.observed when addr was learned; a change makes addr stale
	expires time.Time
}

// observedQUIC returns the observed address of the QUIC socket, or nil. Connections to public peers
// are mostly TCP and do not show it, so it opens short QUIC connections just to ask.
func (h *Host) observedQUIC() ma.Multiaddr {
	o := &h.observation
	o.mu.Lock()
	defer o.mu.Unlock()
	ip := h.reach.observedIP()
	if time.Now().Before(o.expires) && o.ip == ip {
		return o.addr
	}
	ctx, cancel := context.WithTimeout(h.ctx, observeTimeout)
	defer cancel()
	observers := h.observers()
	answers := make(chan ma.Multiaddr, len(observers))
	var asks sync.WaitGroup
	for _, p := range observers {
		asks.Go(func() {
			addr, err := h.observeFrom(ctx, p)
			if err != nil {
				log.Debugw("no observed address", "from", p.ID, "err", err)
				return
			}
			answers <- addr
			cancel()
		})
	}
	asks.Wait()
	close(answers)
	if o.addr = <-answers; len(observers) > 0 {
		o.ip, o.expires = ip, time.Now().Add(observeTTL)
	}
	return o.addr
}

// observers picks two connected peers, each with one public QUIC address.
func (h *Host) observers() (picked []peer.AddrInfo) {
	for _, conn := range h.connsToAsk() {
		remote, p := conn.RemoteMultiaddr(), conn.RemotePeer()
		if !isPublic(remote) {
			continue
		}
		addrs, _ := h.book.Lookup(p)
		if len(addrs) == 0 {
			addrs = h.Peerstore().Addrs(p)
		}
		addrs = ma.FilterAddrs(addrs, isPublic, isQUIC)
		if len(addrs) == 0 {
			continue
		}
		// Prefer IPv4 even if the connection is IPv6, since NATs are found only on IPv4.
		addr := ma.Join(remote[:1], addrs[0][1:])
		if i := slices.IndexFunc(addrs, func(a ma.Multiaddr) bool { return ipOf(a).Is4() }); i >= 0 {
			addr = addrs[i]
		}
		picked = append(picked, peer.AddrInfo{ID: p, Addrs: []ma.Multiaddr{addr}})
	}
	return first(picked, 2)
}

func (h *Host) observeFrom(ctx context.Context, p peer.AddrInfo) (ma.Multiaddr, error) {
	// Use a new key, or the peer might open its streams to this host on the short connection.
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		return nil, err
	}
	overQUIC, err := libp2pquic.NewTransport(key, h.sockets, nil, nil, &network.NullResourceManager{})
	if err != nil {
		return nil, err
	}
	conn, err := overQUIC.Dial(ctx, p.Addrs[0], p.ID)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	s, err := conn.OpenStream(ctx)
	if err != nil {
		return nil, err
	}
	c := frame.New(ctx, lazyMuxedStream{s, multistream.NewMSSelect(s, netProtocol)}, netTimeout)
	defer c.Reset()
	resp, err := exchange(c, &netpb.Request{Kind: &netpb.Request_Observe_{Observe: &netpb.Request_Observe{}}})
	if err != nil {
		return nil, err
	}
	addrs := ma.FilterAddrs(decodeAddrs(resp.Addrs, 1), isEndpoint, isQUIC)
	if len(addrs) == 0 {
		return nil, errors.New("the answer holds no QUIC address")
	}
	return addrs[0], nil
}

// isEndpoint reports whether addr is just an IP address and a TCP or QUIC port.
func isEndpoint(addr ma.Multiaddr) bool { return ipOf(addr).IsValid() && isPort(addr[1:]) }

type lazyMuxedStream struct {
	network.MuxedStream
	lazy multistream.LazyConn
}

func (s lazyMuxedStream) Read(b []byte) (int, error)  { return s.lazy.Read(b) }
func (s lazyMuxedStream) Write(b []byte) (int, error) { return s.lazy.Write(b) }
