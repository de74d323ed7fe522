package p2p

import (
	"io"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
)

// stockHost returns a TCP client with libp2p's default settings and one security protocol.
func stockHost(t testing.TB, security string) *basichost.BasicHost {
	t.Helper()
	key := newKey()
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: yamux.DefaultTransport}}
	var secure sec.SecureTransport = must(noise.New(noise.ID, key, muxers))
	if security == libp2ptls.ID {
		secure = must(libp2ptls.New(libp2ptls.ID, key, muxers))
	}
	id, store, bus := must(peer.IDFromPrivateKey(key)), must(pstoremem.NewPeerstore()), eventbus.NewBus()
	sw := must(swarm.NewSwarm(id, store, bus))
	check(t, store.AddPrivKey(id, key))
	check(t, sw.AddTransport(must(tcp.NewTCPTransport(must(upgrader.New([]sec.SecureTransport{secure}, muxers, nil, nil, nil)), nil, nil))))
	h := must(basichost.NewHost(sw, &basichost.HostOpts{EventBus: bus}))
	h.Start()
	t.Cleanup(func() { h.Close() })
	return h
}

// BenchmarkBulk sends 64 KiB writes on one stream over loopback. Its order of
// speeds is the order in which transportRank prefers paths.
func BenchmarkBulk(b *testing.B) {
	const sinkProto = "/test/sink"
	for _, c := range []struct{ name, listen, stock string }{
		{"tcp", loopbackTCP, ""},
		{"tcp-stock-tls", loopbackTCP, libp2ptls.ID},
		{"tcp-stock-noise", loopbackTCP, noise.ID},
		{"quic", loopbackQUIC, ""},
		{"websocket", loopbackTCP + "/ws", ""},
	} {
		b.Run(c.name, func(b *testing.B) {
			server := start(b, Config{Listen: addrs(c.listen)})
			server.SetStreamHandler(sinkProto, func(s network.Stream) {
				defer s.Close()
				for buf, err := make([]byte, 64<<10), error(nil); err == nil; {
					_, err = io.ReadFull(s, buf)
				}
			})
			var s network.Stream
			if c.stock == "" {
				client := start(b, Config{})
				client.SetMembers(infos(server))
				s = must(client.OpenStream(b.Context(), server.ID(), sinkProto))
			} else {
				client := stockHost(b, c.stock)
				check(b, client.Connect(b.Context(), infos(server)[0]))
				s = must(client.NewStream(b.Context(), server.ID(), sinkProto))
			}
			buf := make([]byte, 64<<10)
			b.SetBytes(int64(len(buf)))
			b.ReportAllocs()
			b.ResetTimer()
			for range b.N {
				must(s.Write(buf))
			}
			check(b, s.CloseWrite())
			must(io.ReadAll(s))
		})
	}
}

// BenchmarkFirstAnswer is what a command pays before its first answer: a new
// host, a connection and one exchange.
func BenchmarkFirstAnswer(b *testing.B) {
	server := listening(b)
	for b.Loop() {
		client := must(New(Config{}))
		client.SetMembers(infos(server))
		mustEcho(b, client, server.ID())
		check(b, client.Close())
	}
}
