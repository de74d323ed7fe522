package walrusd

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/serve"
	"github.com/walrusd/walrusd/p2p"
)

const defaultPort = 31416

// Contact.Ports has these keys for the default --http and --listen. Its other keys are addresses with port 0.
const defaultHTTPKey, defaultListenKey = "http", "listen"

// listenHTTP binds --http. Without that flag, or with port 0, it first tries the last run's port.
func (d *daemon) listenHTTP() (net.Listener, error) {
	address, given := d.flags.gateway.Address, d.flags.set.Changed("http")
	host, port, _ := net.SplitHostPort(address)
	if given && port != "0" {
		return serve.Listen(address)
	}
	key, ports := address, []string{"0"}
	if !given {
		key, host, ports = defaultHTTPKey, serve.Localhost, []string{port, "0"}
	}
	if last := d.past.Ports[key]; last != 0 {
		ports = slices.Insert(ports, 0, strconv.Itoa(last))
	}
	var listener net.Listener
	var err error
	for _, port := range ports {
		if listener, err = serve.Listen(net.JoinHostPort(host, port)); err == nil {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	bound := serve.Address(listener)
	d.contact.Ports[key] = int(bound.Port())
	if !given && bound.String() != address {
		d.noticef("HTTP is on %s, because %s was taken; this directory keeps that port unless --http says otherwise", bound, address)
	}
	return listener, nil
}

// listenAddrs returns the addresses to listen on for peers: those given, with
// the last run's port in place of 0 where that is free, or else the default.
func listenAddrs(given []ma.Multiaddr, last map[string]int) []ma.Multiaddr {
	if len(given) == 0 {
		for _, port := range []int{last[defaultListenKey], defaultPort} {
			// Not every machine has IPv6, so only IPv4 is tried.
			if addrs := p2p.DefaultListen(port); port > 0 && port < 1<<16 && canBind(addrs[0]) && canBind(addrs[1]) {
				return addrs
			}
		}
		return p2p.DefaultListen(0)
	}
	addrs := slices.Clone(given)
	for i, addr := range given {
		if port := last[addr.String()]; port != 0 && portOf(addr) == 0 && canBind(withPort(addr, port)) {
			addrs[i] = withPort(addr, port)
		}
	}
	return addrs
}

// rememberPorts records the ports that the host got for port 0 or by default, for the next start.
func (d *daemon) rememberPorts(given []ma.Multiaddr, host *p2p.Host) {
	bound := host.Network().ListenAddresses()
	portFor := func(open ma.Multiaddr) int {
		for _, addr := range bound {
			if withPort(addr, 0).Equal(open) && !ma.Contains(given, addr) {
				return portOf(addr)
			}
		}
		return 0
	}
	for _, addr := range given {
		if port := portFor(addr); port != 0 {
			d.contact.Ports[addr.String()] = port
		}
	}
	if len(given) == 0 {
		port := portFor(p2p.DefaultListen(0)[0])
		d.contact.Ports[defaultListenKey] = port
		if port != defaultPort {
			d.noticef("peers are served on port %d, because %d was taken; this directory keeps that port unless --listen says otherwise", port, defaultPort)
		}
	}
}

func portOf(addr ma.Multiaddr) int {
	if len(addr) < 2 {
		return 0
	}
	port, _ := strconv.Atoi(addr[1].Value())
	return port
}

// withPort returns addr itself if it has no port, or port is not one.
func withPort(addr ma.Multiaddr, port int) ma.Multiaddr {
	if len(addr) < 2 {
		return addr
	}
	component, err := ma.NewMultiaddr(fmt.Sprintf("/%s/%d", addr[1].Protocol().Name, port))
	if err != nil {
		return addr
	}
	return ma.Join(addr[:1], component, addr[2:])
}

func canBind(addr ma.Multiaddr) bool {
	if len(addr) < 2 {
		return false
	}
	var socket io.Closer
	var err error
	if addr[1].Code() == ma.P_UDP {
		socket, err = manet.ListenPacket(addr[:2])
	} else {
		socket, err = manet.Listen(addr[:2])
	}
	return err == nil && socket.Close() == nil
}

func parseAddrs(flag string, texts []string) ([]ma.Multiaddr, error) {
	var addrs []ma.Multiaddr
	for _, text := range texts {
		addr, err := ma.NewMultiaddr(strings.TrimSpace(text))
		if err != nil {
			return nil, cli.Usagef("--%s %q is not a multiaddress, such as /ip4/192.0.2.1/tcp/%d or /ip4/192.0.2.1/udp/%[3]d/quic-v1", flag, text, defaultPort)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

// localAddrs returns the addresses at which this machine reaches a host.
func localAddrs(host *p2p.Host) []string {
	var addrs []ma.Multiaddr
	for _, addr := range host.Network().ListenAddresses() {
		switch {
		case portOf(addr) == 0:
		case !manet.IsIPUnspecified(addr):
			addrs = append(addrs, addr)
		case addr[0].Code() == ma.P_IP4:
			addrs = append(addrs, ma.Join(manet.IP4Loopback, addr[1:]))
		default:
			addrs = append(addrs, ma.Join(manet.IP6Loopback, addr[1:]))
		}
	}
	slices.SortFunc(addrs, ma.Multiaddr.Compare)
	return peerAddrs(peer.AddrInfo{ID: host.ID(), Addrs: addrs})
}

// memberAddrs returns the best addresses of a few other members.
func memberAddrs(host *p2p.Host) (addrs []string) {
	const members, each = 4, 2
	known := host.KnownPeers()
	slices.SortFunc(known, func(a, b peer.AddrInfo) int { return strings.Compare(string(a.ID), string(b.ID)) })
	for _, member := range known[:min(len(known), members)] {
		member.Addrs = member.Addrs[:min(len(member.Addrs), each)]
		addrs = append(addrs, peerAddrs(member)...)
	}
	return addrs
}

func peerAddrs(info peer.AddrInfo) (addrs []string) {
	for _, addr := range info.Addrs {
		addrs = append(addrs, fmt.Sprintf("%s/p2p/%s", addr, info.ID))
	}
	return addrs
}
