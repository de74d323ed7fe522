package p2p

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	ma "github.com/multiformats/go-multiaddr"
)

// listen binds every address of the configuration. TCP and QUIC addresses with
// port 0 get one common port where that is free.
func (h *Host) listen() error {
	var common string // the port that the first such address got
	var noIPv6 error
	for _, addr := range h.cfg.Listen {
		if len(addr) < 2 || h.swarm.TransportForListening(addr) == nil || !ipOf(addr).IsValid() {
			return fmt.Errorf("cannot listen on %q: use /ip4/IP/tcp/PORT, /ip4/IP/udp/PORT/quic-v1 or /ip4/IP/tcp/PORT/ws, or the same with ip6, and a port up to 65535", addr)
		}
		anyPort := addr[1].Value() == "0" && !isWebSocket(addr)
		if anyPort && common != "" && h.swarm.AddListenAddr(withPort(addr, common)) == nil {
			continue
		}
		before := h.swarm.ListenAddresses()
		switch err := h.swarm.AddListenAddr(addr); {
		case err == nil:
		case isAddrInUse(err):
			return fmt.Errorf("cannot listen on %s: the port is in use, perhaps by another walrusd; stop that program or choose another port with --listen: %w", addr, err)
		case errors.Is(err, os.ErrPermission):
			return fmt.Errorf("cannot listen on %s: choose a port above 1023 with --listen: %w", addr, err)
		case ipOf(addr).Is6() && ipOf(addr).IsUnspecified():
			noIPv6 = fmt.Errorf("cannot listen on %s: %w", addr, err)
		default:
			return fmt.Errorf("cannot listen on %s: check that this machine has that address: %w", addr, err)
		}
		for _, bound := range h.swarm.ListenAddresses() {
			if anyPort && common == "" && !slices.ContainsFunc(before, bound.Equal) {
				common = bound[1].Value()
			}
		}
	}
	if !slices.ContainsFunc(h.swarm.ListenAddresses(), func(a ma.Multiaddr) bool { return !isRelayed(a) }) {
		return noIPv6
	}
	return nil
}

func withPort(addr ma.Multiaddr, port string) ma.Multiaddr {
	return ma.Join(addr[:1], ma.StringCast("/"+addr[1].Protocol().Name+"/"+port), addr[2:])
}

func isAddrInUse(err error) bool {
	const onWindows = syscall.Errno(10048)
	return errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, onWindows)
}
