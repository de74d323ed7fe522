package tune

import (
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"golang.org/x/sync/semaphore"
)

const (
	keepAlive = 10 * time.Second // also keeps a NAT's mapping alive
	frameSize = 64<<10 + 12      // so that a 64 KiB write and its header are one frame
	// writeTimeout is how long yamux waits for a frame to be written, and for a ping's answer, which
	// queues behind all that is unsent. It cannot tell a dead path from a slow one, such as a shared
	// home uplink, so it is long. The kernel can, and limitUnacked has it close dead connections sooner.
	writeTimeout = time.Minute
	// strangerGrowth is how much all strangers' receive windows may grow together,
	// beyond the 256 KiB that the protocol grants each stream.
	strangerGrowth = 128 << 20
)

// Muxer is yamux with settings for each kind of path and peer.
type Muxer struct {
	isMember func(peer.ID) bool
	growth   *semaphore.Weighted
}

// NewMuxer returns a Muxer that keeps strangers' receive windows small, whoever has dialed.
func NewMuxer(isMember func(peer.ID) bool) Muxer {
	return Muxer{isMember, semaphore.NewWeighted(strangerGrowth)}
}

// NewConn implements [network.Multiplexer].
func (m Muxer) NewConn(nc net.Conn, isServer bool, scope network.PeerScope) (network.MuxedConn, error) {
	mux := *yamux.DefaultTransport
	mux.MaxMessageSize = frameSize
	mux.ConnectionWriteTimeout = writeTimeout
	if c, _ := nc.(*conn); c == nil || !c.loopback {
		mux.KeepAliveInterval = keepAlive
		if m.isMember(scope.Peer()) {
			mux.InitialStreamWindowSize = 1 << 20 // saves each stream two round trips of growth
		}
	}
	return mux.NewConn(nc, isServer, peerScope{scope, m})
}

// peerScope charges the growth of a stream's window to the strangers' budget, unless the peer is a
// member when the stream opens. A connection may outlast its peer's admission or retirement.
type peerScope struct {
	network.PeerScope
	muxer Muxer
}

func (s peerScope) BeginSpan() (network.ResourceScopeSpan, error) {
	span, err := s.PeerScope.BeginSpan()
	if err != nil || s.muxer.isMember(s.Peer()) {
		return span, err
	}
	return &window{ResourceScopeSpan: span, growth: s.muxer.growth}, nil
}

// window is the receive window of one stream. yamux reserves its first size at
// the highest priority and each growth at a lower one, and never shrinks it.
type window struct {
	network.ResourceScopeSpan
	growth *semaphore.Weighted

	mu    sync.Mutex // guards grown, so that Done gives back all that ReserveMemory took
	grown int64
}

func (w *window) ReserveMemory(size int, priority uint8) error {
	if priority == network.ReservationPriorityAlways {
		return w.ResourceScopeSpan.ReserveMemory(size, priority)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.growth.TryAcquire(int64(size)) {
		return network.ErrResourceLimitExceeded
	}
	if err := w.ResourceScopeSpan.ReserveMemory(size, priority); err != nil {
		w.growth.Release(int64(size))
		return err
	}
	w.grown += int64(size)
	return nil
}

func (w *window) Done() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ResourceScopeSpan.Done() // from here on it refuses to reserve
	w.growth.Release(w.grown)
	w.grown = 0
}
