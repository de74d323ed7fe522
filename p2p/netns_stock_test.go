//go:build netns && linux

package p2p

import (
	"encoding/json"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

// runStockHome is the peer process for peerOptions.Stock. It echoes, and takes calls through the first of its members.
func runStockHome(t *testing.T) {
	h := must(libp2p.New(libp2p.EnableHolePunching()))
	defer h.Close()
	h.SetStreamHandler(echoProto, func(s network.Stream) {
		defer s.Close()
		_, _ = io.Copy(s, s)
	})
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for o := new(order); in.Decode(o) == nil; o = new(order) {
		if len(o.Members) > 0 {
			must(client.Reserve(t.Context(), h, o.Members[0]))
			eventually(t, "it speaks DCUtR", func() bool { return slices.Contains(h.Mux().Protocols(), holepunch.Protocol) })
		}
		check(t, out.Encode(report{Self: peer.AddrInfo{ID: h.ID()}}))
	}
}

// stockHomeStartsDCUtR has a Host call a stock one. The tests of package e2e call the other way.
func stockHomeStartsDCUtR(t *testing.T) {
	lab := netlab.New(t, netlab.Options{})
	public, nat := runPeer(t, lab.Public(), peerOptions{}), lab.NAT(netlab.PreservePorts)
	home := runPeer(t, nat.Host(), peerOptions{Stock: true})
	caller := runPeer(t, lab.NAT(netlab.PreservePorts).Host(), peerOptions{Client: true})
	relay := peer.AddrInfo{ID: public.ID, Addrs: ma.FilterAddrs(public.Addrs, isPublic, isQUIC)}
	home.Addrs = addrs(relay.Addrs[0].String() + "/p2p/" + relay.ID.String() + "/p2p-circuit")
	public.do(order{Members: []peer.AddrInfo{home.AddrInfo}})
	home.do(order{Members: []peer.AddrInfo{relay}})
	caller.do(order{Members: []peer.AddrInfo{public.AddrInfo, home.AddrInfo}})
	eventually(t, "the caller gets in directly", func() bool { return ipOf(caller.echo(home, 100)) == nat.Router().IP() })
}
