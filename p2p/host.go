// Package p2p is the network layer of a node or client: keys, the libp2p host, NAT traversal,
// discovery and gossip. It knows nothing of blobs or the chain.
//
// Get a key from [LoadOrCreateEd25519Key] and a host from [New], name the network's nodes with
// [Host.SetMembers], and reach peers with [Host.OpenStream]. In this package a member is any peer
// that SetMembers names, with or without shards, and every other peer is a stranger.
//
// Start reading at host.go, then assemble.go, which builds the host and starts every background
// task but gossip's, then dial.go. A host behind a NAT learns that it is from dial-backs
// (reachability.go), takes calls through relays (reservations.go), and replaces relayed connections
// with direct ones (punch.go). Hosts ask each other for such help in netprotocol.go. Other
// libp2p programs get it by the standard protocols, in autonat.go and dcutr.go. callers.go bounds
// what a stranger can have the host dial.
// docs/networking.md has the limits and wire formats.
package p2p

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"github.com/walrusd/walrusd/internal/gate"
	"github.com/walrusd/walrusd/p2p/internal/book"
	"github.com/walrusd/walrusd/p2p/internal/limits"
	"github.com/walrusd/walrusd/p2p/internal/tune"
)

// Config describes a host. The zero value is a client that only dials.
type Config struct {
	// Key is the host's identity. With nil it gets a new one.
	Key crypto.PrivKey
	// Listen holds TCP, QUIC and WebSocket addresses. With none the host only dials.
	Listen []ma.Multiaddr
	// Metrics receives the host's collectors, unless it is nil.
	Metrics prometheus.Registerer

	// Announce holds addresses to advertise ahead of those that the host finds,
	// such as a DNS name or a forwarded port.
	Announce []ma.Multiaddr
	// TrustedProxies holds the addresses of proxies in front of the WebSocket listeners. A connection
	// from one of them counts as coming from the client that its X-Forwarded-For header names.
	TrustedProxies []netip.Prefix
	// Dir is where members' addresses are remembered between runs, unless it is empty.
	Dir string
	// PortMap asks the router to forward the listening ports, by UPnP or
	// NAT-PMP. It has no effect on a host that listens on loopback alone.
	PortMap bool
	// RelayRate limits what the host forwards for members behind NATs, in bytes
	// per second. Zero means DefaultRelayRate; a negative rate turns the relay off.
	RelayRate int64
	// UploadRate and DownloadRate limit, in bytes per second, the sum of relayed
	// traffic and the streams of OpenStream and SetStreamHandler. Zero means no limit.
	UploadRate, DownloadRate int64
	// Gated makes the host serve nobody until a ledger that is opened on it says who may use it.
	Gated bool
}

// checkAnnounce returns Announce without the host's own peer ID at the ends.
func (c *Config) checkAnnounce(self peer.ID) (addrs []ma.Multiaddr, err error) {
	for _, given := range c.Announce {
		addr, id := peer.SplitAddr(given)
		switch {
		case id != "" && id != self:
			return nil, fmt.Errorf("cannot announce %s: this node is %s; leave the peer ID out", given, self)
		case len(addr) == 0 || manet.IsIPUnspecified(addr) || !hasTransport(addr) || len(addr) > 1 && addr[1].Value() == "0":
			return nil, fmt.Errorf("cannot announce %q: give a host and port that others can dial, as in /dns4/node.example.org/tcp/PORT or /ip4/192.0.2.1/udp/PORT/quic-v1", given)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

// checkProxies refuses proxies that can have no effect or that are everyone, and warns of a proxy
// that is not named.
func (c *Config) checkProxies() error {
	listens := slices.ContainsFunc(c.Listen, isWebSocket)
	for _, trusted := range c.TrustedProxies {
		if trusted.Bits() <= 0 {
			return fmt.Errorf("cannot trust %s as a proxy: any caller could then claim any address; name only the proxy's own", trusted)
		}
		if !listens {
			return errors.New("a trusted proxy needs a WebSocket listener; add one, as in --listen /ip4/127.0.0.1/tcp/PORT/ws")
		}
	}
	secure := func(a ma.Multiaddr) bool { return has(a, ma.P_WSS) || has(a, ma.P_TLS) }
	if listens && len(c.TrustedProxies) == 0 && slices.ContainsFunc(c.Announce, secure) {
		log.Warn("all peers that come through the wss proxy share the limits of one address; if the proxy sets X-Forwarded-For, name it with --trusted-proxy")
	}
	return nil
}

// exposed reports whether the host listens on more than loopback, and so needs NAT traversal.
func (c *Config) exposed() bool { return len(c.Listen) > 0 && !c.loopbackOnly() }

func (c *Config) loopbackOnly() bool {
	return len(c.Listen) > 0 && !slices.ContainsFunc(c.Listen, func(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) })
}

// Host is a libp2p host set up for a storage network.
type Host struct {
	host.Host
	cfg        Config
	basic      *basichost.BasicHost
	swarm      *swarm.Swarm
	sockets    *quicreuse.ConnManager
	limits     *limits.Manager
	gate       *gate.Gate
	muxer      tune.Muxer
	addrEvents event.Emitter
	portMapper *portMapper // nil unless ports are mapped

	rates     rates
	relayed   atomic.Uint64
	dialBacks dialBackLimits

	book        *book.Book                 // the peers' signed address records
	remembered  map[peer.ID][]ma.Multiaddr // members' addresses from Config.Dir; fixed after New
	discovery   discovery
	reach       reach
	observation observation
	puncher     puncher
	twins       *twins
	lastUsed    sync.Map // network.Conn to the time.Time of its last application stream

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	closers []func() error // run last to first
	tasks   sync.WaitGroup
	close   func() error
	gossip  func() (*pubsub.PubSub, error)
	topics  topicFilter

	stateChanged   broadcast     // a connection, a peer record, the members or the probe result
	membersChanged broadcast     // only the members
	redialMembers  chan struct{} // wakes keepMembersConnected
	unsaved        chan struct{} // wakes keepPeersSaved

	mu      sync.Mutex // guards members, and keeps spawn from adding a task once ctx has ended
	members map[peer.ID][]ma.Multiaddr
}

// New starts a host.
func New(cfg Config) (*Host, error) {
	if cfg.Key == nil {
		var err error
		if cfg.Key, _, err = crypto.GenerateEd25519Key(rand.Reader); err != nil {
			return nil, err
		}
	}
	if cfg.UploadRate < 0 || cfg.DownloadRate < 0 {
		return nil, errors.New("upload and download rates cannot be negative; use 0 for no limit")
	}
	h := &Host{
		cfg:           cfg,
		gate:          gate.New(cfg.Gated),
		rates:         newRates(cfg),
		dialBacks:     dialBackLimits{newDialBackLimiter(), newDialBackLimiter()},
		book:          book.New(),
		discovery:     discovery{cursors: map[peer.ID]uint64{}},
		puncher:       puncher{attempts: map[network.Conn]*punchAttempt{}, strangers: semaphore.NewWeighted(strangerPunches)},
		redialMembers: make(chan struct{}, 1),
		unsaved:       make(chan struct{}, 1),
	}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.close = sync.OnceValue(h.shutDown)
	h.gossip = sync.OnceValues(h.startGossip)
	if err := h.assemble(); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// Close ends all connections and background work. It may be called again.
func (h *Host) Close() error { return h.close() }

func (h *Host) shutDown() error {
	h.mu.Lock()
	h.cancel()
	h.mu.Unlock()
	var err error
	for _, closer := range slices.Backward(h.closers) {
		err = errors.Join(err, closer())
	}
	h.tasks.Wait()
	if err != nil {
		return fmt.Errorf("closing the host: %w", err)
	}
	return nil
}

// spawn runs task in the background, unless the host is closed. The task must end when h.ctx does.
func (h *Host) spawn(task func()) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ctx.Err() != nil {
		return false
	}
	h.tasks.Go(task)
	return true
}

// DialableAddrs returns the host's addresses, each ending in its peer ID, with
// the one most useful to another machine first.
func (h *Host) DialableAddrs() []ma.Multiaddr {
	found := slices.DeleteFunc(h.Addrs(), func(a ma.Multiaddr) bool { return ma.Contains(h.cfg.Announce, a) })
	addrs := slices.Clone(h.cfg.Announce)
	sortAddrs(addrs)
	sortAddrs(found)
	addrs = append(addrs, found...)
	self := ma.StringCast("/p2p/" + h.ID().String())
	for i, addr := range addrs {
		addrs[i] = addr.Encapsulate(self)
	}
	return addrs
}

// SetStreamHandler serves proto with handler, within the host's rate limits.
func (h *Host) SetStreamHandler(proto protocol.ID, handler network.StreamHandler) {
	h.basic.SetStreamHandler(proto, func(s network.Stream) {
		h.markUsed(s.Conn())
		handler(h.throttled(s))
	})
}
