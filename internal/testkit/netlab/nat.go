//go:build netns && linux

package netlab

import (
	"fmt"
	"net/netip"
)

// A Mapping is how a NAT chooses outside ports.
type Mapping int

const (
	// PreservePorts keeps the inside port where it can, so holes can be punched.
	PreservePorts Mapping = iota
	// RandomizePorts picks a new port for each destination, so holes cannot be punched.
	RandomizePorts
)

// A NAT is a home router. It silently drops what nobody inside asked for, and
// does not pass traffic for its outside address back in.
type NAT struct {
	router  *Host
	gateway netip.Addr
	lastIP  netip.Addr
}

func (n *NAT) site() *uplink { return n.router.uplink }

// NAT adds a router with a public address and an empty private network.
func (l *Lab) NAT(mapping Mapping) *NAT {
	// Every NAT uses the same private addresses, as real home routers do.
	gateway := netip.MustParseAddr("10.0.0.1")
	n := &NAT{router: l.Public(), gateway: gateway, lastIP: gateway}
	n.router.ip("link add lan up type bridge", fmt.Sprintf("addr add %s/24 dev lan", gateway))
	n.router.sysctl("net/ipv4/ip_forward", "1")
	flags := ""
	if mapping == RandomizePorts {
		flags = "fully-random"
	}
	n.router.nft(`table ip home {
		chain former { type filter hook prerouting priority raw; }
		chain forwards { type nat hook prerouting priority dstnat; }
		chain outside { type nat hook postrouting priority srcnat; oifname "eth0" masquerade ` + flags + `; }
		chain to_router { type filter hook input priority filter; iifname "eth0" drop; }
		chain to_lan { type filter hook forward priority filter; iifname "eth0" ct state new ct status & dnat == 0 drop; }
	}
	`)
	return n
}

// Host adds a host behind the NAT.
func (n *NAT) Host() *Host {
	l := n.router.lab
	h := l.newHost()
	l.mu.Lock()
	n.lastIP = n.lastIP.Next()
	h.addr, h.uplink = n.lastIP, n.router.uplink
	l.mu.Unlock()
	port := fmt.Sprintf("port%d", l.next())
	n.router.ip(
		fmt.Sprintf("link add %s type veth peer name eth0 netns %s", port, h.namespace),
		fmt.Sprintf("link set %s master lan up", port))
	h.configure(24, n.gateway)
	return h
}

// Router returns the router as a host, whose IP is the outside address.
func (n *NAT) Router() *Host { return n.router }

// Gateway returns the router's inside address.
func (n *NAT) Gateway() netip.Addr { return n.gateway }

// ChangeAddress gives the NAT a new outside address, which ends all its mappings.
func (n *NAT) ChangeAddress() {
	// Block the old address now, because the kernel drops its mappings only a moment later.
	n.router.nft(fmt.Sprintf("add rule ip home former ip daddr %s drop\n", n.router.addr))
	n.router.addr = n.router.lab.publicIP()
	n.router.configure(25, sink)
}

// Forward passes a "tcp" or "udp" port of the outside address to the inside.
func (n *NAT) Forward(protocol string, port uint16, to netip.AddrPort) {
	n.router.nft(fmt.Sprintf("add rule ip home forwards iifname \"eth0\" %s dport %d dnat to %s\n", protocol, port, to))
}
