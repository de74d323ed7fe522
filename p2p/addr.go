package p2p

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// DefaultListen returns TCP and QUIC on port, on every IPv4 and IPv6 interface.
// Port 0 picks a free one; a port above 65535 gives addresses that [New] refuses.
func DefaultListen(port int) []ma.Multiaddr {
	var addrs []ma.Multiaddr
	for _, form := range []string{"/ip4/0.0.0.0/tcp/%d", "/ip4/0.0.0.0/udp/%d/quic-v1", "/ip6/::/tcp/%d", "/ip6/::/udp/%d/quic-v1"} {
		addr, _ := ma.NewMultiaddr(fmt.Sprintf(form, port))
		addrs = append(addrs, addr)
	}
	return addrs
}

// ParsePeer parses a multiaddress that ends in a peer ID.
func ParsePeer(s string) (peer.AddrInfo, error) {
	s = strings.Trim(s, " \t\r\n\"'")
	fail := func(why string) (peer.AddrInfo, error) {
		return peer.AddrInfo{}, fmt.Errorf("peer address %q %s; expected the form /ip4/192.0.2.1/tcp/PORT/p2p/PEER_ID, which a node prints when it starts", s, why)
	}
	if _, err := peer.Decode(strings.TrimPrefix(s, "/p2p/")); err == nil {
		return fail("is only a peer ID, with no host and port")
	}
	if !strings.HasPrefix(s, "/") {
		return fail("is not a multiaddress")
	}
	addr, err := ma.NewMultiaddr(s)
	if err != nil {
		return fail(fmt.Sprintf("is malformed (%v)", err))
	}
	transport, id := peer.SplitAddr(addr)
	switch {
	case id == "":
		return fail("does not end in /p2p/PEER_ID")
	case manet.IsIPUnspecified(transport):
		return fail("names no host: 0.0.0.0 and :: are only for listening")
	case !hasTransport(transport):
		return fail("has neither /tcp/PORT nor /udp/PORT/quic-v1")
	}
	return peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{transport}}, nil
}

// ParsePeers parses each address and merges those of one peer, keeping the
// order in which peers first appear.
func ParsePeers(addrs []string) ([]peer.AddrInfo, error) {
	var peers []peer.AddrInfo
	for _, s := range addrs {
		info, err := ParsePeer(s)
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(peers, func(p peer.AddrInfo) bool { return p.ID == info.ID })
		if i < 0 {
			peers = append(peers, info)
		} else if !ma.Contains(peers[i].Addrs, info.Addrs[0]) {
			peers[i].Addrs = append(peers[i].Addrs, info.Addrs[0])
		}
	}
	return peers, nil
}

func has(addr ma.Multiaddr, code int) bool {
	return slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == code })
}

func hasTransport(addr ma.Multiaddr) bool {
	return len(addr) > 1 && (has(addr, ma.P_TCP) || has(addr, ma.P_QUIC_V1) || isRelayed(addr)) || has(addr, ma.P_DNSADDR)
}

// isPublic reports whether addr leads straight to a host on the internet.
func isPublic(addr ma.Multiaddr) bool { return manet.IsPublicAddr(addr) && !isRelayed(addr) }

func sameAddrs(a, b []ma.Multiaddr) bool { return slices.EqualFunc(a, b, ma.Multiaddr.Equal) }

func isRelayed(addr ma.Multiaddr) bool { return has(addr, ma.P_CIRCUIT) }
func isQUIC(addr ma.Multiaddr) bool    { return has(addr, ma.P_QUIC_V1) && !isRelayed(addr) }
func isTCP(addr ma.Multiaddr) bool     { return len(addr) == 2 && addr[1].Code() == ma.P_TCP }
func isWebSocket(addr ma.Multiaddr) bool {
	return has(addr, ma.P_WS) || has(addr, ma.P_WSS)
}

// ipOf returns the IP address that addr starts with, or the zero Addr.
func ipOf(addr ma.Multiaddr) netip.Addr {
	if len(addr) == 0 || addr[0].Code() != ma.P_IP4 && addr[0].Code() != ma.P_IP6 {
		return netip.Addr{}
	}
	ip, _ := netip.AddrFromSlice(addr[0].RawValue())
	return ip.Unmap()
}

// transportRank is lower for a transport that is faster in bulk; see BenchmarkBulk.
func transportRank(addr ma.Multiaddr) int {
	switch {
	case isRelayed(addr):
		return 3
	case isWebSocket(addr):
		return 2
	case isQUIC(addr):
		return 1
	}
	return 0
}

// scopeRank is lower for an address that more machines can use.
func scopeRank(addr ma.Multiaddr) int {
	switch {
	case manet.IsIPLoopback(addr):
		return 4
	case !ipOf(addr).IsValid() && !isRelayed(addr):
		return 0 // a DNS name
	case isRelayed(addr):
		return 2
	case manet.IsPublicAddr(addr):
		return 1
	}
	return 3
}

// sortAddrs puts the address most useful to another machine first.
func sortAddrs(addrs []ma.Multiaddr) {
	slices.SortFunc(addrs, func(a, b ma.Multiaddr) int {
		return cmp.Or(
			cmp.Compare(scopeRank(a), scopeRank(b)),
			cmp.Compare(transportRank(a), transportRank(b)),
			cmp.Compare(ipOf(a).BitLen(), ipOf(b).BitLen()),
			a.Compare(b))
	})
}
