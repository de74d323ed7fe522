package serve

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/walrusd/walrusd/cmd/internal/cli"
)

// Localhost is the host that stands for both 127.0.0.1 and ::1, since clients differ in which they take it for.
const Localhost = "localhost"

// Listen binds the value of --http.
func Listen(address string) (net.Listener, error) { return ListenFor("--http", address) }

// ListenFor binds the HOST:PORT that a flag gives.
func ListenFor(flag, address string) (net.Listener, error) {
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return nil, cli.Usagef("%s %q is not HOST:PORT, as in %s", flag, address, DefaultAddress)
	}
	var listener net.Listener
	if strings.EqualFold(host, Localhost) {
		listener, err = listenOnLoopbacks(port, net.Listen)
	} else {
		listener, err = net.Listen("tcp", address)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot serve HTTP: %w; choose another address with %s", err, flag)
	}
	return listener, nil
}

// loopbacks is a listener on 127.0.0.1, with one for the same port of ::1. Start serves both.
type loopbacks struct {
	net.Listener
	ipv6 net.Listener
}

func (l loopbacks) Close() error { return errors.Join(l.Listener.Close(), l.ipv6.Close()) }

// listenOnLoopbacks does without ::1 if the machine lacks it, or another program has the port there.
func listenOnLoopbacks(port string, listen func(network, address string) (net.Listener, error)) (net.Listener, error) {
	const attempts = 5 // for port 0, which gives another port each time
	for attempt := 1; ; attempt++ {
		ipv4, err := listen("tcp4", "127.0.0.1:"+port)
		if err != nil {
			return nil, err
		}
		address := netip.AddrPortFrom(netip.IPv6Loopback(), Address(ipv4).Port()).String()
		ipv6, err := listen("tcp6", address)
		if err == nil {
			return loopbacks{ipv4, ipv6}, nil
		}
		probe, probeErr := listen("tcp6", "[::1]:0")
		if probeErr != nil {
			return ipv4, nil
		}
		if _ = probe.Close(); port != "0" || attempt == attempts {
			cli.Warnf("%s is not free, so a client for which localhost means ::1 may reach another program; use %s (%v)", address, URL(ipv4), err)
			return ipv4, nil
		}
		_ = ipv4.Close()
	}
}

// Address returns the address that a listener is bound to.
func Address(listener net.Listener) netip.AddrPort {
	bound := listener.Addr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(bound.Addr().Unmap(), bound.Port())
}

// URL returns where this machine reaches a listener.
func URL(listener net.Listener) string {
	address := Address(listener)
	if address.Addr().IsUnspecified() {
		address = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), address.Port())
	}
	return "http://" + address.String()
}
