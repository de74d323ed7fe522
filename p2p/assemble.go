package p2p

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	"github.com/quic-go/quic-go"

	"github.com/walrusd/walrusd/p2p/internal/limits"
)

// Above connsHigh connections, idle strangers are dropped down to connsLow.
const connsLow, connsHigh = 320, 448

// assemble builds the host from libp2p's parts. libp2p.New would also link
// WebRTC and WebTransport, start AutoNAT, and hide a port that is in use.
func (h *Host) assemble() error {
	id, err := peer.IDFromPrivateKey(h.cfg.Key)
	if err != nil {
		return err
	}
	if h.limits, err = limits.New(); err != nil {
		return err
	}
	h.onClose(h.limits.Close)
	store, err := pstoremem.NewPeerstore()
	if err != nil {
		return err
	}
	h.onClose(store.Close)
	if err := store.AddPrivKey(id, h.cfg.Key); err != nil {
		return err
	}
	if err := store.AddPubKey(id, h.cfg.Key.GetPublic()); err != nil {
		return err
	}
	sockets, err := h.newQUICSockets()
	if err != nil {
		return err
	}
	h.onClose(sockets.Close)

	bus := eventbus.NewBus()
	h.swarm, err = swarm.NewSwarm(id, store, bus,
		swarm.WithResourceManager(h.limits),
		swarm.WithDialRanker(rankDials),
		// Failed hole punches would pass for a network that blocks UDP or IPv6.
		swarm.WithUDPBlackHoleSuccessCounter(nil),
		swarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return err
	}
	h.onClose(h.swarm.Close)
	up, err := h.newUpgrader()
	if err != nil {
		return err
	}
	if err := h.addTransports(up, sockets); err != nil {
		return err
	}
	if err := h.listen(); err != nil {
		return err
	}

	conns, err := connmgr.NewConnManager(connsLow, connsHigh)
	if err != nil {
		return err
	}
	h.onClose(conns.Close)
	basic, err := basichost.NewHost(h.swarm, &basichost.HostOpts{
		EventBus:    bus,
		ConnManager: conns,
		EnablePing:  true,
		UserAgent:   "walrusd",
	})
	if err != nil {
		return err
	}
	h.Host = basic
	basic.Start()
	h.onClose(basic.Close)
	return h.registerMetrics()
}

func (h *Host) onClose(closer func() error) { h.closers = append(h.closers, closer) }

// newUpgrader secures and multiplexes TCP, WebSocket and relayed connections.
// TLS is offered first, as it is faster in bulk; js-libp2p peers pick Noise.
func (h *Host) newUpgrader() (transport.Upgrader, error) {
	mux := *yamux.DefaultTransport
	if !h.cfg.loopbackOnly() {
		// This finds a dead path, and keeps a NAT's mapping alive.
		mux.KeepAliveInterval = 10 * time.Second
	}
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &mux}}
	withTLS, err := libp2ptls.New(libp2ptls.ID, h.cfg.Key, muxers)
	if err != nil {
		return nil, err
	}
	withNoise, err := noise.New(noise.ID, h.cfg.Key, muxers)
	if err != nil {
		return nil, err
	}
	return upgrader.New([]sec.SecureTransport{withTLS, withNoise}, muxers, nil, h.limits, nil)
}

func (h *Host) newQUICSockets() (*quicreuse.ConnManager, error) {
	// With a reset key that survives a restart, the new process can tell peers
	// at once that their old connections are gone.
	resetKey, err := DeriveSecret(h.cfg.Key, "quic stateless reset")
	if err != nil {
		return nil, err
	}
	tokenKey, err := DeriveSecret(h.cfg.Key, "quic address token")
	if err != nil {
		return nil, err
	}
	return quicreuse.NewConnManager(resetKey, tokenKey,
		quicreuse.VerifySourceAddress(h.limits.VerifySourceAddress),
		quicreuse.ConnContext(func(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
			from, err := quicreuse.ToQuicMultiaddr(client.RemoteAddr, quic.Version1)
			if err != nil {
				return ctx, err
			}
			scope, err := h.limits.OpenConnection(network.DirInbound, false, from)
			if err != nil {
				return ctx, err
			}
			context.AfterFunc(ctx, scope.Done)
			return network.WithConnManagementScope(ctx, scope), nil
		}))
}

func (h *Host) addTransports(up transport.Upgrader, sockets *quicreuse.ConnManager) error {
	overTCP, err := tcp.NewTCPTransport(up, h.limits, nil, tcp.DisableReuseport())
	if err != nil {
		return err
	}
	overQUIC, err := libp2pquic.NewTransport(h.cfg.Key, sockets, nil, nil, h.limits)
	if err != nil {
		return err
	}
	overWebSocket, err := websocket.New(up, h.limits, nil)
	if err != nil {
		return err
	}
	for _, t := range []transport.Transport{overTCP, quicTransport{overQUIC}, overWebSocket} {
		if err := h.swarm.AddTransport(t); err != nil {
			return err
		}
	}
	return nil
}
