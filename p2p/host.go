// Package p2p is the network layer of a node or client: keys, the libp2p host,
// NAT traversal, discovery and gossip. It knows nothing of blobs or the chain.
//
// Start with [LoadOrCreateKey] and [New]. Tell the host who belongs to the
// network with [Host.SetMembers], and reach peers with [Host.OpenStream].
package p2p

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/p2p/internal/limits"
)

// Config describes a host. The zero value is a client that only dials.
type Config struct {
	// Key is the host's identity. With nil it gets a new one.
	Key crypto.PrivKey
	// Listen holds TCP, QUIC and WebSocket addresses. With none the host only dials.
	Listen []ma.Multiaddr
	// Metrics receives the host's collectors, unless it is nil.
	Metrics prometheus.Registerer
}

// loopbackOnly reports whether the host listens, and on nothing but loopback.
func (c *Config) loopbackOnly() bool {
	return len(c.Listen) > 0 && !slices.ContainsFunc(c.Listen, func(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) })
}

// Host is a libp2p host set up for a storage network.
type Host struct {
	host.Host
	cfg    Config
	swarm  *swarm.Swarm
	limits *limits.Manager

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	closers []func() error // run last to first
	tasks   sync.WaitGroup
	close   func() error
	gossip  func() (*pubsub.PubSub, error)

	membersChanged chan struct{}

	mu      sync.Mutex // guards members, and orders the start of tasks before Close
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
	h := &Host{cfg: cfg, membersChanged: make(chan struct{}, 1)}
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

// spawn runs task in the background, unless the host is closed. The task must
// end once h.ctx does.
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
	addrs := slices.Clone(h.Addrs())
	sortAddrs(addrs)
	self := ma.StringCast("/p2p/" + h.ID().String())
	for i, addr := range addrs {
		addrs[i] = addr.Encapsulate(self)
	}
	return addrs
}

// signal wakes the reader of a channel with room for one.
func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
