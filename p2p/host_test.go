package p2p

import (
	"bytes"
	"context"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	echoProto    = "/test/echo"
	loopbackTCP  = "/ip4/127.0.0.1/tcp/0"
	loopbackQUIC = "/ip4/127.0.0.1/udp/0/quic-v1"
)

func addrs(list ...string) (out []ma.Multiaddr) {
	for _, s := range list {
		out = append(out, ma.StringCast(s))
	}
	return out
}

// start returns a host that serves echoProto.
func start(t testing.TB, cfg Config) *Host {
	t.Helper()
	h, err := New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := h.Close(); err != nil {
			t.Error(err)
		}
	})
	h.SetStreamHandler(echoProto, func(s network.Stream) {
		defer s.Close()
		_, _ = io.Copy(s, s)
	})
	return h
}

func listening(t testing.TB) *Host {
	return start(t, Config{Listen: addrs(loopbackTCP, loopbackQUIC)})
}

func infos(hosts ...*Host) (out []peer.AddrInfo) {
	for _, h := range hosts {
		out = append(out, peer.AddrInfo{ID: h.ID(), Addrs: h.Addrs()})
	}
	return out
}

// echo sends size bytes there and back, and returns the address they went to.
func echo(ctx context.Context, from *Host, to peer.ID, size int) (ma.Multiaddr, error) {
	s, err := from.OpenStream(ctx, to, echoProto)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	sent := bytes.Repeat([]byte("walrus!"), size/7+1)[:size]
	go func() {
		_, _ = s.Write(sent)
		_ = s.CloseWrite()
	}()
	got, err := io.ReadAll(s)
	if err == nil && !bytes.Equal(got, sent) {
		err = io.ErrUnexpectedEOF
	}
	return s.Conn().RemoteMultiaddr(), err
}

func mustEcho(t testing.TB, from *Host, to peer.ID) ma.Multiaddr {
	t.Helper()
	via, err := echo(t.Context(), from, to, 100)
	if err != nil {
		t.Fatal(err)
	}
	return via
}

func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one that says %q", err, text)
	}
}

func TestEachTransportCarriesStreams(t *testing.T) {
	for _, listen := range []string{loopbackTCP, loopbackQUIC, loopbackTCP + "/ws"} {
		server, client := start(t, Config{Listen: addrs(listen)}), start(t, Config{})
		client.SetMembers(infos(server))
		if via := mustEcho(t, client, server.ID()); !via.Equal(server.Addrs()[0]) {
			t.Errorf("%s: went to %s", listen, via)
		}
	}
}

func TestIPv6(t *testing.T) {
	probe, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		t.Skip("this machine has no IPv6")
	}
	probe.Close()
	for _, listen := range []string{"/ip6/::1/tcp/0", "/ip6/::1/udp/0/quic-v1"} {
		server, client := start(t, Config{Listen: addrs(listen)}), start(t, Config{})
		client.SetMembers(infos(server))
		mustEcho(t, client, server.ID())
		if got := must(server.DialBack(t.Context(), client.ID())); !sameAddrs(got, server.Addrs()) {
			t.Errorf("dialed back at %v", got)
		}
	}
}

func TestPortInUseIsRefused(t *testing.T) {
	for _, addr := range listening(t).Addrs() {
		_, err := New(Config{Listen: []ma.Multiaddr{addr}})
		wantError(t, err, "the port is in use")
	}
}

func TestRestartedPeerIsReachedAtOnce(t *testing.T) {
	server, client := listening(t), start(t, Config{})
	again := Config{Key: server.cfg.Key, Listen: server.Addrs()}
	client.SetMembers(infos(server))
	if via := mustEcho(t, client, server.ID()); isQUIC(via) {
		t.Errorf("went to %s, want TCP", via)
	}
	server.Close()
	eventually(t, "the connection is gone", func() bool { return client.bestConn(server.ID()) == nil })
	_, err := client.OpenStream(t.Context(), server.ID(), echoProto)
	wantError(t, err, "quic-v1: connection refused")
	mustEcho(t, client, start(t, again).ID())
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newKey() crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(nil)
	return must(key, err)
}
