package p2p

import (
	"cmp"
	"context"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/event"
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
	"github.com/libp2p/go-libp2p/p2p/protocol/autonatv2"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/quic-go/quic-go"

	"github.com/walrusd/walrusd/p2p/internal/limits"
	"github.com/walrusd/walrusd/p2p/internal/proxy"
	"github.com/walrusd/walrusd/p2p/internal/tune"
)

// Above connsHigh connections, those of strangers are closed until connsLow are left.
const connsLow, connsHigh = 320, 448

const userAgent = "walrusd"

// assemble builds the host from libp2p's parts. It avoids libp2p.New, which would link WebRTC and
// WebTransport, start AutoNAT, and succeed even though one of the listening ports is in use.
func (h *Host) assemble() error {
	id, err := peer.IDFromPrivateKey(h.cfg.Key)
	if err != nil {
		return err
	}
	if h.cfg.Announce, err = h.cfg.checkAnnounce(id); err != nil {
		return err
	}
	if err := h.cfg.checkProxies(); err != nil {
		return err
	}
	if h.twins, err = newTwins(h.cfg.Key); err != nil {
		return err
	}
	if h.cfg.Dir != "" {
		if err := h.loadPeers(); err != nil {
			return err
		}
	}
	if h.limits, err = limits.New(); err != nil {
		return err
	}
	h.onClose(h.limits.Close)
	// A host that does not listen has only the peers that it chose, and may dial before it knows the members.
	h.muxer = tune.NewMuxer(func(p peer.ID) bool { return len(h.cfg.Listen) == 0 || h.limits.IsMember(p) })
	store, err := pstoremem.NewPeerstore()
	if err != nil {
		return err
	}
	h.onClose(store.Close)
	if err := cmp.Or(store.AddPrivKey(id, h.cfg.Key), store.AddPubKey(id, h.cfg.Key.GetPublic())); err != nil {
		return err
	}
	if h.sockets, err = h.newQUICSockets(); err != nil {
		return err
	}
	h.onClose(h.sockets.Close)

	bus := eventbus.NewBus()
	h.swarm, err = swarm.NewSwarm(id, store, bus,
		swarm.WithResourceManager(h.gate.Outbound(h.limits, isCall)),
		swarm.WithMetricsTracer(h.swarmTracer()),
		swarm.WithDialRanker(rankDials),
		swarm.WithConnectionGater(onlyOffered{h}),
		// The detectors are off: they would take failed hole punches for blocked UDP or IPv6.
		swarm.WithUDPBlackHoleSuccessCounter(nil),
		swarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return err
	}
	h.onClose(h.swarm.Close)
	up, err := h.newUpgrader(h.cfg.Key)
	if err != nil {
		return err
	}
	if err := h.addTransports(up); err != nil {
		return err
	}

	conns, err := connmgr.NewConnManager(connsLow, connsHigh)
	if err != nil {
		return err
	}
	h.onClose(conns.Close)
	opts := &basichost.HostOpts{
		EventBus:     bus,
		ConnManager:  conns,
		AddrsFactory: h.advertised,
		EnablePing:   true,
		UserAgent:    userAgent,

		EnableMetrics:        h.cfg.Metrics != nil,
		PrometheusRegisterer: h.cfg.Metrics,
	}
	if h.cfg.PortMap && h.cfg.exposed() {
		opts.NATManager = h.newPortMapper
	}
	if h.basic, err = basichost.NewHost(h.swarm, opts); err != nil {
		return err
	}
	h.Host = h.basic
	if err := h.attachGate(); err != nil {
		return err
	}
	if err := h.startServices(up); err != nil {
		return err
	}
	// Close the swarm before the basic host, whose identify service would wait for silent peers.
	h.onClose(h.swarm.Close)
	return h.registerMetrics()
}

// startServices sets the stream handlers, listens, and starts the background tasks. The handlers
// come first, so that identify lists all their protocols even to the first peer that connects.
func (h *Host) startServices(up transport.Upgrader) error {
	identified, err := h.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted), eventbus.BufSize(64))
	if err != nil {
		return err
	}
	h.spawn(func() { h.watchIdentify(identified) })
	if h.addrEvents, err = h.EventBus().Emitter(new(event.EvtAutoRelayAddrsUpdated)); err != nil {
		return err
	}
	h.swarm.Notify(&network.NotifyBundle{ConnectedF: h.connected, DisconnectedF: h.disconnected})
	h.basic.SetStreamHandler(netProtocol, h.serveNet)
	h.basic.SetStreamHandler(holepunch.Protocol, h.serveDCUtR)
	if len(h.cfg.Listen) > 0 {
		h.basic.SetStreamHandler(autonatv2.DialProtocol, h.serveAutoNAT)
	}
	h.basic.Start()
	h.onClose(h.basic.Close)
	if err := client.AddTransport(h.circuitClient(), up); err != nil {
		return err
	}
	if len(h.cfg.Listen) > 0 && h.cfg.RelayRate >= 0 {
		if err := h.startRelay(); err != nil {
			return err
		}
	}
	if err := h.listen(); err != nil {
		return err
	}
	if h.cfg.Dir != "" {
		h.spawn(h.keepPeersSaved)
	}
	if len(h.cfg.Listen) > 0 {
		h.spawn(h.watchForTwins)
	}
	if h.portMapper != nil {
		h.spawn(h.keepPortsMapped)
	}
	if h.cfg.exposed() {
		for _, task := range []func(){h.keepProbing, h.keepReservations, h.keepRecordsFresh, h.keepTrimmingConns} {
			h.spawn(task)
		}
	}
	return nil
}

func (h *Host) onClose(closer func() error) { h.closers = append(h.closers, closer) }

// newUpgrader secures and multiplexes TCP, WebSocket and relayed connections.
// TLS is offered first, as it is faster in bulk; js-libp2p peers pick Noise.
func (h *Host) newUpgrader(key crypto.PrivKey) (transport.Upgrader, error) {
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: h.muxer}}
	withTLS, err := libp2ptls.New(libp2ptls.ID, key, muxers)
	if err != nil {
		return nil, err
	}
	withNoise, err := noise.New(noise.ID, key, muxers)
	if err != nil {
		return nil, err
	}
	security := []sec.SecureTransport{tune.Security{SecureTransport: withTLS}, tune.Security{SecureTransport: withNoise}}
	return upgrader.New(security, muxers, nil, h.limits, nil)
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

func (h *Host) addTransports(up transport.Upgrader) error {
	overTCP, err := tcp.NewTCPTransport(up, h.limits, nil, tcp.DisableReuseport(), tcp.WithDialerForAddr(newTCPDialer))
	if err != nil {
		return err
	}
	overQUIC, err := libp2pquic.NewTransport(h.cfg.Key, h.sockets, nil, nil, h.limits)
	if err != nil {
		return err
	}
	overWebSocket, err := proxy.NewWebSocket(up, h.limits, h.cfg.TrustedProxies)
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
