package p2p

import (
	"context"
	"io"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	circuitpb "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/pb"
	circuitproto "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-msgio/pbio"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/walrusd/walrusd/p2p/internal/limits"
	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

func TestCloseLeavesNothingRunning(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	t.Run("hosts", func(t *testing.T) {
		reg := prometheus.NewRegistry()
		a := start(t, Config{Listen: addrs(loopbackTCP, loopbackQUIC, loopbackTCP+"/ws"), Dir: t.TempDir(), Metrics: reg, PortMap: true})
		b := listening(t)
		if a.portMapper != nil {
			t.Error("a loopback host maps ports")
		}
		a.SetMembers(infos(b))
		joinChat(t, a).tell(t, "hello", joinChat(t, b))
		must(a.DialBack(t.Context(), b.ID()))
		_, err := New(Config{Listen: a.Addrs()})
		wantError(t, err, "in use")
		has := func(name string) bool {
			for _, family := range must(reg.Gather()) {
				if family.GetName() == name {
					return true
				}
			}
			return false
		}
		if !has("libp2p_swarm_connections_opened_total") {
			t.Error("libp2p's metrics are missing")
		}
		if !has("walrus_p2p_peers") || a.Close() != nil || has("walrus_p2p_peers") {
			t.Error("metrics do not come and go with the host")
		}
	})
}

func TestDialBack(t *testing.T) {
	asker, helper := listening(t), listening(t)
	asker.SetMembers(infos(helper))
	want := asker.Addrs()
	sortAddrs(want)
	if got := must(asker.DialBack(t.Context(), helper.ID())); !sameAddrs(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	request := func(ports ...ma.Multiaddr) (*netpb.Response, error) {
		return ask(t.Context(), asker.bestConn(helper.ID()), &netpb.Request{Kind: &netpb.Request_DialBack_{DialBack: &netpb.Request_DialBack{Ports: encodeAddrs(ports)}}})
	}
	if got := must(request(listening(t).Addrs()[0][1:])); len(got.Addrs) > 0 {
		t.Error("another peer's port counted as the asker's")
	}
	_, err := request(want[0])
	wantError(t, err, "give at most 8 of /tcp/PORT")
	for range 10 * dialBackBurst {
		if _, err = request(); err != nil {
			break
		}
	}
	wantError(t, err, "too many requests")
	helper.SetMembers(infos(asker))
	_, err = request() // strangers have not used up the members' share
	check(t, err)
}

func TestReachableNeedsAMajority(t *testing.T) {
	tcp, quic := addrs("/ip4/192.0.0.130/tcp/1"), addrs("/ip4/192.0.0.130/udp/1/quic-v1")
	for name, c := range map[string]struct {
		answers    [][]ma.Multiaddr
		advertised int
		reachable  bool
	}{
		"the only peer": {[][]ma.Multiaddr{tcp}, 1, true},
		"one of two":    {[][]ma.Multiaddr{tcp, nil}, 1, false},
		"one of three":  {[][]ma.Multiaddr{tcp, nil, nil}, 0, false},
		"two of three":  {[][]ma.Multiaddr{tcp, nil, tcp}, 1, true},
		"UDP alone":     {[][]ma.Multiaddr{quic}, 1, false},
	} {
		if v := tally(c.answers, true); len(v.addrs) != c.advertised || v.reachable != c.reachable || v.reachable4 != c.reachable {
			t.Errorf("%s: got %+v", name, v)
		}
	}
}

// hidden returns a host that is reachable only through relay, if that grants it.
func hidden(t *testing.T, relay *Host, member bool) (*Host, peer.AddrInfo, error) {
	h := start(t, Config{})
	if member {
		relay.SetMembers(infos(h))
	}
	_, err := client.Reserve(t.Context(), h.circuitClient(), infos(relay)[0])
	return h, peer.AddrInfo{ID: h.ID(), Addrs: addrs(relay.DialableAddrs()[0].String() + "/p2p-circuit")}, err
}

func TestRelayServesMembersWithinItsBudget(t *testing.T) {
	t.Parallel()
	const rate, size = 2 << 20, 512 << 10 // more than a default circuit may carry
	relay, caller := start(t, Config{Listen: addrs(loopbackTCP), RelayRate: rate}), start(t, Config{})
	_, _, err := hidden(t, relay, false)
	wantError(t, err, "PERMISSION_DENIED")
	home, info, err := hidden(t, relay, true)
	check(t, err)
	caller.SetMembers([]peer.AddrInfo{info})
	mustEcho(t, caller, home.ID())
	start := time.Now()
	if via := must(echo(t.Context(), caller, home.ID(), size)); !isRelayed(via) {
		t.Errorf("went to %s", via)
	}
	if took := time.Since(start); took < 400*time.Millisecond {
		t.Errorf("half a second's budget passed in %v", took)
	}
	eventually(t, "the bytes are counted", func() bool { return relay.relayed.Load() >= 2*size })
	joinChat(t, caller).tell(t, "hello", joinChat(t, home))
	_, err = ask(t.Context(), caller.bestConn(home.ID()), &netpb.Request{Kind: &netpb.Request_DialBack_{}})
	wantError(t, err, "relayed connection")

	relay.SetMembers(nil)
	late := listening(t)
	late.SetMembers([]peer.AddrInfo{info})
	_, err = late.OpenStream(t.Context(), home.ID(), echoProto)
	wantError(t, err, "PERMISSION_DENIED")
}

func TestStrangersCannotTakeAllCircuitsToAMember(t *testing.T) {
	t.Parallel()
	relay, stranger, member := start(t, Config{Listen: addrs(loopbackTCP)}), start(t, Config{}), start(t, Config{})
	home, info, err := hidden(t, relay, true)
	check(t, err)
	relay.SetMembers(infos(home, member))
	// The home takes each call and keeps it, as one does that waits for a handshake.
	home.basic.SetStreamHandler(circuitproto.ProtoIDv2Stop, func(s network.Stream) {
		_ = pbio.NewDelimitedWriter(s).WriteMsg(&circuitpb.StopMessage{Type: circuitpb.StopMessage_STATUS.Enum(), Status: circuitpb.Status_OK.Enum()})
	})
	call := func(from *Host) circuitpb.Status {
		from.SetMembers(infos(relay))
		s, reply := must(from.OpenStream(t.Context(), relay.ID(), circuitproto.ProtoIDv2Hop)), new(circuitpb.HopMessage)
		check(t, pbio.NewDelimitedWriter(s).WriteMsg(&circuitpb.HopMessage{Type: circuitpb.HopMessage_CONNECT.Enum(), Peer: &circuitpb.Peer{Id: []byte(info.ID)}}))
		check(t, pbio.NewDelimitedReader(s, 1<<10).ReadMsg(reply))
		if reply.GetStatus() != circuitpb.Status_OK {
			_ = s.Reset()
		}
		return reply.GetStatus()
	}
	eventually(t, "the stranger has its share", func() bool {
		for call(stranger) == circuitpb.Status_OK {
			continue
		}
		return relay.circuitsTo(home.ID()) >= strangerCircuits
	})
	if held := relay.circuitsTo(home.ID()); held != strangerCircuits {
		t.Errorf("the stranger holds %d circuits", held)
	}
	if status := call(member); status != circuitpb.Status_OK {
		t.Errorf("a member's call got %v", status)
	}
}

func TestRelayCanBeTurnedOff(t *testing.T) {
	_, _, err := hidden(t, start(t, Config{Listen: addrs(loopbackTCP), RelayRate: -1}), true)
	wantError(t, err, "not supported")
}

func TestRatesAreSharedByAllStreams(t *testing.T) {
	t.Parallel()
	const rate = 1 << 20
	for name, c := range map[string]struct{ server, client Config }{
		"served upload":   {server: Config{UploadRate: rate}},
		"served download": {server: Config{DownloadRate: rate}},
		"opened upload":   {client: Config{UploadRate: rate}},
		"opened download": {client: Config{DownloadRate: rate}},
	} {
		c.server.Listen = addrs(loopbackTCP)
		server, client := start(t, c.server), start(t, c.client)
		client.SetMembers(infos(server))
		began, errs := time.Now(), make(chan error)
		for range 4 {
			go func() { _, err := echo(t.Context(), client, server.ID(), rate/16); errs <- err }()
		}
		for range 4 {
			check(t, <-errs)
		}
		if took := time.Since(began); took < 200*time.Millisecond {
			t.Errorf("%s: a quarter second's worth passed in %v", name, took)
		}
	}
}

func TestStreamsPerPeerAreLimited(t *testing.T) {
	server, member, stranger := listening(t), start(t, Config{}), start(t, Config{})
	server.SetMembers(infos(member))
	for h, want := range map[*Host]int{member: limits.StreamsPerMember, stranger: limits.StreamsPerStranger} {
		h.SetMembers(infos(server))
		var open []network.Stream
		for len(open) <= want {
			s := must(h.OpenStream(t.Context(), server.ID(), echoProto))
			_, _ = s.Write([]byte{1})
			if _, err := io.ReadFull(s, make([]byte, 1)); err != nil {
				break
			}
			open = append(open, s)
		}
		if len(open) != want {
			t.Fatalf("%d streams were served, want %d", len(open), want)
		}
		check(t, open[0].Close())
		eventually(t, "the slot is free", func() bool { _, err := echo(t.Context(), h, server.ID(), 1); return err == nil })
	}
}

func TestHostBehindNATDropsIdleStrangersFirst(t *testing.T) {
	t.Parallel()
	home, relay := listening(t), listening(t)
	var visitors []*Host
	for range maxPeersBehindNAT + 4 {
		v := start(t, Config{})
		v.SetMembers(infos(home))
		mustEcho(t, v, home.ID())
		visitors = append(visitors, v)
	}
	members, busy := visitors[:maxPeersBehindNAT-2], visitors[maxPeersBehindNAT]
	home.SetMembers(infos(members...))
	relay.SetMembers(infos(home))
	mustEcho(t, relay, home.ID())
	s := must(busy.OpenStream(t.Context(), home.ID(), echoProto))
	must(s.Write([]byte{1}))
	must(s.Read(make([]byte, 1)))
	home.reach.mu.Lock()
	home.reach.circuits = addrs(relay.DialableAddrs()[0].String() + "/p2p-circuit")
	home.reach.mu.Unlock()

	if home.trimConns(time.Now()); len(home.Network().Peers()) != len(visitors)+1 {
		t.Fatal("connections in recent use were closed")
	}
	kept := append(members[:len(members):len(members)], busy, relay)
	eventually(t, "only the streams that stay are open", func() bool {
		n := 0
		for _, conn := range home.Network().Conns() {
			n += len(conn.GetStreams())
		}
		return n == 1
	})
	home.trimConns(time.Now().Add(time.Hour))
	for _, h := range kept {
		if home.bestConn(h.ID()) == nil {
			t.Error("a member, the relay or a busy peer was dropped")
		}
	}
	if n := len(home.Network().Peers()); n != maxPeersBehindNAT {
		t.Errorf("%d peers are left", n)
	}
}

func FuzzServeNet(f *testing.F) {
	server, client := listening(f), start(f, Config{})
	client.SetMembers(infos(server))
	// A dial-back is left out: it would knock on ports that are not the test's.
	server.dialBacks.strangers.GlobalLimit.Burst = 0
	for _, seed := range []string{"", "\x02\x0a\x00", "\x02\x12\x00", "\x02\x1a\x00", "\x02\x2a\x00", "\x07\x2a\x05\x0a\x03\x2a\x01\x04", "\x05\x22\x03\x0a\x01\x04", "\xff\xff\xff\xff\x0f"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, request []byte) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		s := must(client.OpenStream(ctx, server.ID(), netProtocol))
		_, _ = s.Write(request)
		_ = s.CloseWrite()
		_, _ = io.Copy(io.Discard, s)
		_ = s.Reset()
		mustEcho(t, client, server.ID())
	})
}
