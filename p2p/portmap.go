package p2p

import (
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	natpmp "github.com/jackpal/go-nat-pmp"
	"github.com/libp2p/go-libp2p/core/network"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-netroute"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	pmpLease   = 4 * time.Minute // the router drops the mappings of a stopped node within this time
	pmpTimeout = time.Second
)

// portMapper adds NAT-PMP to libp2p's UPnP. libp2p's own NAT-PMP never finds
// the gateway on Linux: it looks up the route to 0.0.0.0, which is refused.
type portMapper struct {
	basichost.NATManager

	mu     sync.Mutex              // guards mapped
	mapped map[string]ma.Multiaddr // the router's external addresses, by listening address
}

func (h *Host) newPortMapper(n network.Network) basichost.NATManager {
	h.portMapper = &portMapper{NATManager: basichost.NewNATManager(n)}
	return h.portMapper
}

func (m *portMapper) GetMapping(listening ma.Multiaddr) ma.Multiaddr {
	m.mu.Lock()
	external := m.mapped[listening.String()]
	m.mu.Unlock()
	if external != nil {
		return external
	}
	return m.NATManager.GetMapping(listening)
}

func (h *Host) keepPortsMapped() {
	for m := h.portMapper; h.ctx.Err() == nil; sleep(h.ctx, pmpLease/4) {
		m.mu.Lock()
		previous := m.mapped
		m.mu.Unlock()
		mapped, err := mapPorts(h.swarm.ListenAddresses(), previous)
		if err != nil {
			log.Debugw("no NAT-PMP mapping", "err", err)
		}
		m.mu.Lock()
		m.mapped = mapped
		m.mu.Unlock()
		h.readvertise()
	}
}

// mapPorts makes or renews a mapping for each IPv4 address that is listened on.
func mapPorts(listening []ma.Multiaddr, previous map[string]ma.Multiaddr) (map[string]ma.Multiaddr, error) {
	routes, err := netroute.New()
	if err != nil {
		return nil, err
	}
	// Looking up any address outside the local network gives the default route. Nothing is sent.
	_, gateway, source, err := routes.Route(net.IPv4(192, 0, 2, 1))
	if err != nil {
		return nil, err
	}
	if !gateway.IsPrivate() || !source.IsPrivate() {
		return nil, errors.New("this machine is not behind a home router")
	}
	router := natpmp.NewClientWithTimeout(gateway, pmpTimeout)
	external, err := router.GetExternalAddress()
	if err != nil {
		return nil, err
	}
	externalIP, err := manet.FromIP(external.ExternalIPAddress[:])
	if err != nil {
		return nil, err
	}
	mapped := map[string]ma.Multiaddr{}
	for _, addr := range listening {
		if ip := ipOf(addr); !ip.Is4() || ip.IsLoopback() {
			continue
		}
		wanted := addr
		if earlier := previous[addr.String()]; earlier != nil {
			wanted = earlier
		}
		granted, err := router.AddPortMappingWithDuration(addr[1].Protocol().Name, portOf(addr), portOf(wanted), pmpLease)
		if err != nil {
			return mapped, err
		}
		mapped[addr.String()] = withPort(slices.Concat(externalIP, addr[1:]), strconv.Itoa(int(granted.MappedExternalPort)))
	}
	return mapped, nil
}

func portOf(addr ma.Multiaddr) int { return int(binary.BigEndian.Uint16(addr[1].RawValue())) }
