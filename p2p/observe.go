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
	observeTTL     = 20 * time.Second // NATs may drop an idle UDP mapping after 30
)

// observation caches how the host's QUIC socket looks from outside.
type observation struct {
	mu      sync.Mutex // guards the fields below, and is held while observing
	addr    ma.Multiaddr
	outside netip.Addr // reach.outside at the time
	expires time.Time
}

// outsideQUIC returns the public address of the QUIC socket, or nil. Connections
// to public peers are mostly TCP, so it takes a short one of its own to learn it.
func (h *Host) outsideQUIC() ma.Multiaddr {
	o := &h.observation
	o.mu.Lock()
	defer o.mu.Unlock()
	outside := h.reach.outsideIP()
	if time.Now().Before(o.expires) && o.outside == outside {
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
		o.outside, o.expires = outside, time.Now().Add(observeTTL)
	}
	return o.addr
}

// observers picks two connected peers, each with one public QUIC address.
func (h *Host) observers() (picked []peer.AddrInfo) {
	for _, conn := range h.helperConns() {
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
		// NATs are a matter of IPv4, whichever family the connection is in.
		addr := ma.Join(remote[:1], addrs[0][1:])
		if i := slices.IndexFunc(addrs, func(a ma.Multiaddr) bool { return ipOf(a).Is4() }); i >= 0 {
			addr = addrs[i]
		}
		picked = append(picked, peer.AddrInfo{ID: p, Addrs: []ma.Multiaddr{addr}})
	}
	return first(picked, 2)
}

func (h *Host) observeFrom(ctx context.Context, p peer.AddrInfo) (ma.Multiaddr, error) {
	// Under another key, the peer does not take the connection for one of ours.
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
