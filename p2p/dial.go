package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
	"github.com/quic-go/quic-go"
)

const (
	openTimeout    = 30 * time.Second       // bounds OpenStream, whatever its context allows
	lookupDelay    = 150 * time.Millisecond // a dial that takes longer starts a search for newer addresses
	silenceTimeout = 5 * time.Second        // a QUIC connection that is silent for this long is closed
)

// OpenStream opens a stream to p on the fastest connection. If there is none it dials, and asks
// other peers for p's address if the known ones fail. It does not back off after a failed dial, so
// callers must pace their own retries. If p does not speak proto, the error may come only with the
// first read. The context covers only the opening: set deadlines on the stream. With
// [network.WithNoDial] it uses only a connection that is there.
func (h *Host) OpenStream(ctx context.Context, p peer.ID, proto protocol.ID) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	const attempts = 3 // a restarted peer can leave a dead connection of each transport
	for attempt := 1; ; attempt++ {
		conn, err := h.fastestConn(ctx, p)
		if err != nil {
			return nil, err
		}
		h.gate.Prove(ctx, conn, proto)
		s, err := openOn(ctx, conn, proto)
		if err == nil {
			h.markUsed(conn)
			return h.throttled(s), nil
		}
		if errors.Is(err, net.ErrClosed) {
			_ = conn.Close() // QUIC fails its streams a moment before it reports itself closed
		}
		if !conn.IsClosed() || attempt == attempts || ctx.Err() != nil {
			return nil, fmt.Errorf("opening %s to %s: %w", proto, p, err)
		}
	}
}

// fastestConn is like connect, but if the connection is relayed it waits for a hole punch to end. A
// stream cannot move, so one that is opened on the relay stays there.
func (h *Host) fastestConn(ctx context.Context, p peer.ID) (network.Conn, error) {
	conn, err := h.connect(ctx, p)
	if err != nil || !isRelayed(conn.RemoteMultiaddr()) {
		return conn, err
	}
	h.stateChanged.await(ctx, h.punch(conn), func() bool { return h.directConn(p) != nil })
	if err := ctx.Err(); err != nil {
		return nil, &dialError{p, err}
	}
	return h.connect(ctx, p)
}

// connect returns the best connection to p. If there is none it dials p. If that dial fails or is
// slow, it asks other peers for a newer peer record of p, and dials again if one comes.
func (h *Host) connect(ctx context.Context, p peer.ID) (network.Conn, error) {
	if conn := h.bestConn(p); conn != nil {
		return conn, nil
	}
	if noDial, _ := network.GetNoDial(ctx); noDial {
		return nil, network.ErrNoConn
	}
	dialCtx, cancel := context.WithTimeout(h.ctx, openTimeout)
	_, seq := h.book.Lookup(p)
	var firstErr, secondErr error
	dialed, over := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(dialed)
		_, firstErr = h.dial(dialCtx, p)
	}()
	go func() {
		defer close(over)
		var slow <-chan time.Time
		if !h.cfg.loopbackOnly() {
			slow = time.After(lookupDelay)
		}
		select {
		case <-dialed:
		case <-slow:
		}
		if dialCtx.Err() == nil && h.bestConn(p) == nil && h.awaitNewRecord(dialCtx, p, seq) {
			_, secondErr = h.dial(dialCtx, p)
		}
		<-dialed
	}()
	// Any connection will do, including one that p makes meanwhile.
	var conn network.Conn
	if h.stateChanged.await(ctx, over, func() bool { conn = h.bestConn(p); return conn != nil }) {
		// Cancel the dials only after a moment: p may already be using one that is nearly done.
		time.AfterFunc(time.Second, cancel)
		return conn, nil
	}
	cancel()
	<-over
	if ctx.Err() != nil {
		return nil, &dialError{p, ctx.Err()}
	}
	return nil, cmp.Or[error](secondErr, firstErr, &dialError{p, errHungUp})
}

var errHungUp = errors.New("it closed the connection at once, and may have too many")

// connectDirectly is like connect, but uses no relay and does not ask for newer peer records.
func (h *Host) connectDirectly(ctx context.Context, p peer.ID) (network.Conn, error) {
	if conn := h.directConn(p); conn != nil {
		return conn, nil
	}
	if noDial, _ := network.GetNoDial(ctx); noDial {
		return nil, network.ErrNoConn
	}
	return h.dial(network.WithForceDirectDial(ctx, "relays do not nest"), p)
}

// dial tries the addresses known for p.
func (h *Host) dial(ctx context.Context, p peer.ID) (network.Conn, error) {
	h.Peerstore().AddAddrs(p, h.learnedAddrs(p), peerstore.TempAddrTTL)
	// Forget the relays that p's record no longer lists: relays are tried one at a time, so each
	// stale one would delay the dial.
	if signed, _ := h.book.Lookup(p); slices.ContainsFunc(signed, isRelayed) {
		left := func(a ma.Multiaddr) bool { return !ma.Contains(signed, a) }
		h.Peerstore().SetAddrs(p, ma.FilterAddrs(h.Peerstore().Addrs(p), isRelayed, left), 0)
	}
	for attempt := 1; ; attempt++ {
		h.swarm.Backoff().Clear(p)
		began := time.Now()
		conn, err := h.swarm.DialPeer(ctx, p)
		if err == nil {
			// While an earlier dial ends, the swarm returns its connection, even a closed one.
			if conn.IsClosed() && conn.Stat().Opened.Before(began) && attempt < 3 {
				sleep(ctx, 10*time.Millisecond)
				continue
			}
			return conn, nil
		}
		// A concurrent dial that fails can restore the backoff that was cleared above.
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

func (h *Host) directConn(p peer.ID) network.Conn {
	if conn := h.bestConn(p); conn != nil && !isRelayed(conn.RemoteMultiaddr()) {
		return conn
	}
	return nil
}

// openOn opens a stream on conn without waiting for identify. Over TCP it does not wait for the
// peer to accept the protocol either, since the kernel reports a peer that has died. Over QUIC
// nothing reports that, so it does wait, and closes the connection if the peer stays silent.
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
	answered := make(chan struct{})
	go closeIfSilent(conn, answered)
	err = multistream.SelectProtoOrFail(proto, s)
	close(answered)
	if !stop() {
		return nil, ctx.Err()
	}
	if err != nil {
		_ = s.Reset()
		return nil, err
	}
	return s, nil
}

// closeIfSilent watches a QUIC connection until done closes, and closes it if its packets get no
// answer. If it sends no packets it is left open: bulk streams may have used up its send window.
func closeIfSilent(conn network.Conn, done <-chan struct{}) {
	const retries = 3 // if fewer packets went out, their answers may still be on the way
	var raw *quic.Conn
	if !conn.As(&raw) {
		return
	}
	for {
		before := raw.ConnectionStats()
		select {
		case <-done:
			return
		case <-time.After(silenceTimeout):
		}
		if now := raw.ConnectionStats(); now.PacketsReceived == before.PacketsReceived && now.PacketsSent >= before.PacketsSent+retries {
			_ = conn.Close()
			return
		}
	}
}

// lazyStream saves a round trip by sending the protocol's name along with the first bytes.
type lazyStream struct {
	network.Stream
	lazy multistream.LazyConn
}

func (s *lazyStream) Read(b []byte) (int, error) {
	n, err := s.lazy.Read(b)
	return n, s.explain(err)
}

func (s *lazyStream) Write(b []byte) (int, error) {
	n, err := s.lazy.Write(b)
	return n, s.explain(err)
}

// explain puts the peer's reason for a reset into words.
func (s *lazyStream) explain(err error) error {
	if reset, ok := errors.AsType[*network.StreamError](err); ok && reset.Remote {
		switch reset.ErrorCode {
		case network.StreamProtocolNegotiationFailed:
			return fmt.Errorf("protocol %s is not supported by the peer: %w", s.Protocol(), err)
		case network.StreamResourceLimitExceeded:
			return fmt.Errorf("the peer has too many streams open: %w", err)
		}
	}
	return err
}

func (s *lazyStream) CloseWrite() error {
	_ = s.lazy.Flush() // a failure shows at the next read
	return s.Stream.CloseWrite()
}

func (s *lazyStream) Close() error {
	// lazy.Close waits for the peer to accept the protocol, so that it loses no bytes. Bound that.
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
		likeliest := slices.SortedStableFunc(slices.Values(all.DialErrors), func(a, b swarm.TransportError) int {
			return scopeRank(a.Address) - scopeRank(b.Address)
		})
		for _, one := range first(likeliest, 4) {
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
