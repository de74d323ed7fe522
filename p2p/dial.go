package p2p

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multistream"
)

const (
	openTimeout    = 30 * time.Second // bounds OpenStream, whatever its context allows
	silenceTimeout = 5 * time.Second  // after which a QUIC connection is taken for dead
)

// OpenStream opens a stream to p on the fastest connection, dialing if there is
// none. It has no memory of failed dials, so callers pace their own retries.
// A peer's refusal of the protocol may show only at the first read. The context
// covers the opening alone: set deadlines on the stream.
func (h *Host) OpenStream(ctx context.Context, p peer.ID, proto protocol.ID) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	const attempts = 3 // a restarted peer can leave a dead connection of each transport
	for attempt := 1; ; attempt++ {
		conn, err := h.connect(ctx, p)
		if err != nil {
			return nil, err
		}
		s, err := openOn(ctx, conn, proto)
		if err == nil {
			return s, nil
		}
		if !conn.IsClosed() || attempt == attempts || ctx.Err() != nil {
			return nil, fmt.Errorf("opening %s to %s: %w", proto, p, err)
		}
	}
}

// connect returns the best connection to p, dialing if there is none.
func (h *Host) connect(ctx context.Context, p peer.ID) (network.Conn, error) {
	if conn := h.bestConn(p); conn != nil {
		return conn, nil
	}
	return h.dial(ctx, p)
}

// dial tries the addresses of p that the peerstore holds.
func (h *Host) dial(ctx context.Context, p peer.ID) (network.Conn, error) {
	for attempt := 1; ; attempt++ {
		h.swarm.Backoff().Clear(p)
		conn, err := h.swarm.DialPeer(ctx, p)
		if err == nil {
			return conn, nil
		}
		// Another dial's failure can bring the back-off back in between.
		if !errors.Is(err, swarm.ErrDialBackoff) || attempt == 3 {
			return nil, &dialError{p, err}
		}
	}
}

// bestConn prefers the faster transport and then the newer connection, since an
// older one may lead to a process that is gone.
func (h *Host) bestConn(p peer.ID) network.Conn {
	var best network.Conn
	for _, conn := range h.swarm.ConnsToPeer(p) { // oldest first
		if !conn.IsClosed() && (best == nil || transportRank(conn.RemoteMultiaddr()) <= transportRank(best.RemoteMultiaddr())) {
			best = conn
		}
	}
	return best
}

// openOn opens a stream without waiting for identify. Over TCP it costs no round
// trip, because the kernel reports a peer that died. Over QUIC nothing does, so
// it waits for the peer to accept the protocol, and closes a silent connection.
func openOn(ctx context.Context, conn network.Conn, proto protocol.ID) (network.Stream, error) {
	s, err := conn.NewStream(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.SetProtocol(proto); err != nil {
		_ = s.Reset()
		return nil, err
	}
	if !isQUIC(conn.RemoteMultiaddr()) {
		return &lazyStream{s, multistream.NewMSSelect(s, proto)}, nil
	}
	stop := context.AfterFunc(ctx, func() { _ = s.Reset() })
	silence := time.AfterFunc(silenceTimeout, func() { _ = conn.Close() })
	err = multistream.SelectProtoOrFail(proto, s)
	silence.Stop()
	if !stop() {
		return nil, ctx.Err()
	}
	if err != nil {
		_ = s.Reset()
		return nil, err
	}
	return s, nil
}

// lazyStream sends the protocol's name along with the first bytes.
type lazyStream struct {
	network.Stream
	lazy multistream.LazyConn
}

func (s *lazyStream) Read(b []byte) (int, error)  { return s.lazy.Read(b) }
func (s *lazyStream) Write(b []byte) (int, error) { return s.lazy.Write(b) }

func (s *lazyStream) CloseWrite() error {
	_ = s.lazy.Flush() // a failure shows at the next read
	return s.Stream.CloseWrite()
}

func (s *lazyStream) Close() error {
	// Closing waits for the peer to accept the protocol, lest it lose the bytes sent.
	_ = s.SetReadDeadline(time.Now().Add(silenceTimeout))
	return s.lazy.Close()
}

// dialError puts the swarm's report on one line.
type dialError struct {
	peer peer.ID
	err  error
}

func (e *dialError) Unwrap() error { return e.err }

func (e *dialError) Error() string {
	why := e.err.Error()
	if all := (*swarm.DialError)(nil); errors.As(e.err, &all) && len(all.DialErrors) > 0 {
		var each []string
		for _, one := range all.DialErrors[:min(len(all.DialErrors), 4)] {
			cause := one.Cause.Error()
			if _, short, ok := strings.Cut(cause, ": connect: "); ok {
				cause = short
			}
			each = append(each, fmt.Sprintf("%s: %s", one.Address, cause))
		}
		why = strings.Join(each, "; ")
	} else if errors.Is(e.err, swarm.ErrNoAddresses) {
		why = "no address is known for it"
	}
	return fmt.Sprintf("cannot reach %s: %s", e.peer, strings.Join(strings.Fields(why), " "))
}
