package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/quic-go/quic-go"
)

func TestQUICIsTheFallback(t *testing.T) {
	gone := start(t, Config{Listen: addrs(loopbackTCP)})
	server, client := start(t, Config{Listen: addrs(loopbackQUIC)}), start(t, Config{})
	client.SetMembers([]peer.AddrInfo{{ID: server.ID(), Addrs: append(gone.Addrs(), server.Addrs()...)}})
	check(t, gone.Close())
	if via := mustEcho(t, client, server.ID()); !isQUIC(via) {
		t.Errorf("went to %s", via)
	}
}

func TestACallerCanForbidTheDial(t *testing.T) {
	server, client := listening(t), start(t, Config{})
	client.Peerstore().AddAddrs(server.ID(), server.Addrs(), time.Hour)
	noDial := network.WithNoDial(t.Context(), "test")
	if _, err := echo(noDial, client, server.ID(), 1); !errors.Is(err, network.ErrNoConn) {
		t.Fatalf("without a connection: %v", err)
	}
	mustEcho(t, client, server.ID())
	must(echo(noDial, client, server.ID(), 1))
}

func TestNoisePeerIsServed(t *testing.T) {
	server, client := listening(t), stockHost(t, noise.ID)
	check(t, client.Connect(t.Context(), infos(server)[0]))
	s := must(client.NewStream(t.Context(), server.ID(), echoProto))
	const size = 200 << 10
	must(s.Write(make([]byte, size)))
	check(t, s.CloseWrite())
	if got := must(io.ReadAll(s)); len(got) != size {
		t.Errorf("got %d bytes back", len(got))
	}
}

// The peer sits behind a UDP switch, which is thrown to a second process of the
// same key: to the client that is a kill and a restart, with no goodbye.
func TestConnectionToAKilledPeerIsReplaced(t *testing.T) {
	key := newKey()
	before, after := start(t, Config{Key: key, Listen: addrs(loopbackQUIC)}), start(t, Config{Key: key, Listen: addrs(loopbackQUIC)})
	udp := func(h *Host) *netip.AddrPort {
		addr := must(manet.ToNetAddr(h.Addrs()[0][:2])).(*net.UDPAddr).AddrPort()
		addr = netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
		return &addr
	}
	var live atomic.Pointer[netip.AddrPort]
	live.Store(udp(before))
	dead := *udp(before)
	front := must(net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	defer front.Close()
	go func() {
		var caller netip.AddrPort
		for buf := make([]byte, 2048); ; {
			switch n, from, err := front.ReadFromUDPAddrPort(buf); {
			case err != nil:
				return
			case from == *live.Load():
				_, _ = front.WriteToUDPAddrPort(buf[:n], caller)
			case from != dead && n > 1:
				caller = from
				_, _ = front.WriteToUDPAddrPort(buf[:n], *live.Load())
			}
		}
	}()
	client := start(t, Config{})
	client.SetMembers([]peer.AddrInfo{{ID: before.ID(), Addrs: addrs(must(manet.FromNetAddr(front.LocalAddr())).String() + "/quic-v1")}})
	mustEcho(t, client, before.ID())
	old := client.bestConn(before.ID())
	live.Store(udp(after))
	mustEcho(t, client, after.ID())
	if !old.IsClosed() {
		t.Error("the dead connection is still open")
	}
}

func TestAQUICConnectionWithAFullWindowIsKept(t *testing.T) {
	t.Parallel()
	const slowProto = "/test/slow"
	server, client := start(t, Config{Listen: addrs(loopbackQUIC)}), start(t, Config{})
	resume := make(chan struct{})
	server.SetStreamHandler(slowProto, func(s network.Stream) {
		defer s.Close()
		select {
		case <-resume:
			_, _ = io.Copy(io.Discard, s)
		case <-t.Context().Done():
		}
	})
	client.SetMembers(infos(server))
	streams := []network.Stream{must(client.OpenStream(t.Context(), server.ID(), slowProto)), must(client.OpenStream(t.Context(), server.ID(), slowProto))}
	written := make(chan error, len(streams))
	for _, s := range streams {
		go func() {
			_, err := s.Write(make([]byte, 2<<20))
			written <- err
		}()
	}
	var raw *quic.Conn
	streams[0].Conn().As(&raw)
	eventually(t, "the connection's first window is sent", func() bool { return raw.ConnectionStats().BytesSent > 768<<10 })
	time.AfterFunc(silenceTimeout+time.Second, func() { close(resume) })
	mustEcho(t, client, server.ID())
	for range streams {
		check(t, <-written)
	}
}

func TestOpenStreamErrors(t *testing.T) {
	client, unknown := start(t, Config{}), must(peer.IDFromPrivateKey(newKey()))
	_, err := client.OpenStream(t.Context(), unknown, echoProto)
	wantError(t, err, "no address is known")

	silent := must(manet.Listen(ma.StringCast(loopbackTCP)))
	defer silent.Close()
	client.SetMembers([]peer.AddrInfo{{ID: unknown, Addrs: []ma.Multiaddr{silent.Multiaddr()}}})
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		if conn, err := silent.Accept(); err == nil {
			cancel()
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	if _, err := client.OpenStream(ctx, unknown, echoProto); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestSetMembersReplacesTheSet(t *testing.T) {
	h, a, b := listening(t), listening(t), listening(t)
	h.SetMembers(infos(h, a, b))
	moved := peer.AddrInfo{ID: b.ID(), Addrs: b.Addrs()[:1]}
	h.SetMembers([]peer.AddrInfo{moved})
	if h.ConnManager().IsProtected(a.ID(), "") || h.limits.IsMember(a.ID()) || !h.ConnManager().IsProtected(b.ID(), "") {
		t.Error("protection does not follow the set")
	}
	if got := h.Peerstore().Addrs(b.ID()); !sameAddrs(got, moved.Addrs) {
		t.Errorf("addresses are %v", got)
	}
}

// moved closes h, and starts it again on other ports.
func moved(t *testing.T, h *Host) *Host {
	again := start(t, Config{Key: h.cfg.Key, Listen: addrs(loopbackTCP)})
	check(t, h.Close())
	return again
}

func awaitRecord(t *testing.T, at, of *Host) {
	t.Helper()
	eventually(t, "a record has arrived", func() bool {
		known, _ := at.book.Lookup(of.ID())
		return slices.ContainsFunc(known, of.Addrs()[0].Equal)
	})
}

func TestMovedMemberIsFoundByID(t *testing.T) {
	hub, mover, client := listening(t), listening(t), start(t, Config{})
	members := infos(hub, mover)
	mover = moved(t, mover)
	for _, h := range []*Host{hub, mover, client} {
		h.SetMembers(members)
	}
	mustEcho(t, mover, hub.ID())
	awaitRecord(t, hub, mover)
	mustEcho(t, client, mover.ID())
}

func TestPeersAreRemembered(t *testing.T) {
	cfg := Config{Key: newKey(), Listen: addrs(loopbackTCP), Dir: t.TempDir()}
	h, other := start(t, cfg), listening(t)
	h.SetMembers([]peer.AddrInfo{{ID: other.ID()}})
	other.SetMembers(infos(h))
	mustEcho(t, other, h.ID())
	awaitRecord(t, h, other)
	check(t, h.Close())

	h = start(t, cfg)
	if known := h.KnownPeers(); len(known) != 1 || known[0].ID != other.ID() {
		t.Errorf("knows %v", known)
	}
	mustEcho(t, h, other.ID())
	check(t, h.Close())

	path := filepath.Join(cfg.Dir, peersFile)
	const newer = `{"version": 2, "peers": 7}`
	check(t, os.WriteFile(path, []byte(newer), 0o600))
	_, err := New(cfg)
	wantError(t, err, "newer walrusd")
	if string(must(os.ReadFile(path))) != newer {
		t.Error("the newer file was touched")
	}
	check(t, os.WriteFile(path, []byte(`{"vers`), 0o600))
	if known := start(t, cfg).KnownPeers(); len(known) != 0 {
		t.Errorf("a damaged file gave %v", known)
	}
}
