package p2p

import (
	"fmt"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
)

func TestParsePeers(t *testing.T) {
	a, b := must(peer.IDFromPrivateKey(newKey())).String(), must(peer.IDFromPrivateKey(newKey())).String()
	const tcp, quic = "/ip4/192.0.2.1/tcp/1", "/dns4/example.org/udp/1/quic-v1"
	got := must(ParsePeers([]string{tcp + "/p2p/" + a, " " + tcp + "/p2p/" + b + "\r\n", quic + "/p2p/" + a, tcp + "/p2p/" + a}))
	if want := fmt.Sprintf("[{%s: [%s %s]} {%s: [%s]}]", a, tcp, quic, b, tcp); fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
	for in, want := range map[string]string{
		a:                                   "only a peer ID",
		"/p2p/" + a:                         "only a peer ID",
		"":                                  "not a multiaddress",
		"192.0.2.1:4001":                    "not a multiaddress",
		tcp:                                 "does not end in /p2p/",
		tcp + "/p2p/" + a[:20]:              "malformed",
		"/ip4/0.0.0.0/tcp/1/p2p/" + a:       "only for listening",
		"/ip4/192.0.2.1/udp/1/p2p/" + a:     "neither /tcp",
		"/ip4/192.0.2.1/tcp/99999/p2p/" + a: "malformed",
	} {
		_, err := ParsePeers([]string{in})
		wantError(t, err, want)
	}
}

func FuzzParsePeer(f *testing.F) {
	f.Add("/ip6/::1/udp/1/quic-v1/p2p/" + must(peer.IDFromPrivateKey(newKey())).String())
	f.Fuzz(func(t *testing.T, s string) {
		if info, err := ParsePeer(s); err == nil && (info.ID.Validate() != nil || len(info.Addrs[0]) == 0) {
			t.Fatalf("accepted %q as %v", s, info)
		}
	})
}

func TestAddressesAreSortedByUseToOthers(t *testing.T) {
	want := addrs("/dns4/example.org/tcp/1", "/ip4/192.0.0.130/tcp/1", "/ip6/3fff::1/tcp/1", "/ip4/192.0.0.130/udp/1/quic-v1",
		"/ip4/192.0.0.131/tcp/1/p2p-circuit", "/ip4/10.0.0.2/tcp/1", "/ip4/10.0.0.2/udp/1/quic-v1", "/ip4/127.0.0.1/tcp/1")
	got := shuffled(append(want[:0:0], want...))
	if sortAddrs(got); !sameAddrs(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestAnnouncedNameComesFirstAndIsDialed(t *testing.T) {
	earlier := listening(t)
	tcp := earlier.DialableAddrs()[0][:2]
	check(t, earlier.Close())
	name := "/dns4/localhost" + tcp[1:].String()
	server, client := start(t, Config{Listen: addrs(tcp.String()), Announce: addrs(name)}), start(t, Config{})
	got := server.DialableAddrs()
	if want := name + "/p2p/" + server.ID().String(); len(got) != 2 || got[0].String() != want {
		t.Fatalf("got %v, want %s and one more", got, want)
	}
	client.SetMembers(must(ParsePeers([]string{got[0].String()})))
	mustEcho(t, client, server.ID())
}

func TestBadConfigIsRefused(t *testing.T) {
	other := must(peer.IDFromPrivateKey(newKey())).String()
	for want, cfg := range map[string]Config{
		"a port up to 65535":       {Listen: DefaultListen(70000)},
		"use /ip4/IP/tcp/PORT":     {Listen: addrs("/ip4/127.0.0.1/udp/0")},
		"give a host and port":     {Announce: addrs("/ip4/0.0.0.0/tcp/1")},
		"that others can dial":     {Announce: addrs("/dns4/example.org")},
		"leave the peer ID out":    {Announce: addrs("/dns4/example.org/tcp/1/p2p/" + other)},
		"rates cannot be negative": {UploadRate: -1},
	} {
		_, err := New(cfg)
		wantError(t, err, want)
	}
}
