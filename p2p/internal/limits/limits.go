// Package limits is a libp2p resource manager with fixed limits, which reserves room for members
// that strangers cannot use up. Start at the constants below; totals.go has the limits for all.
package limits

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Limits on what peers ask for. Those for strangers are far below the totals, which leaves the rest to members.
const (
	StrangerConns      = 512  // of all strangers together
	StrangerConnsPerIP = 128  // of the strangers behind one address
	StrangerStreams    = 2048 // of all strangers together
	StreamsPerStranger = 16   // for each protocol
	StreamsPerMember   = 32   // for each protocol
	CircuitsPerPeer    = 384  // a client needs one to each member behind a relay

	handshakes      = 256 // under way from addresses where no member is known
	handshakesPerIP = 64
	localHandshakes = 512 // under way from this machine, where a forwarder may hide any number of callers
	dialedStrangers = 256 // a stranger can have itself dialed, by a dial-back or a hole punch
)

// Members is the set of peers, and of their IP addresses, for which room is reserved.
type Members struct {
	Peers map[peer.ID]bool
	IPs   map[netip.Addr]bool
}

// Manager is a [network.ResourceManager].
type Manager struct {
	network.ResourceManager
	members atomic.Pointer[Members]

	mu      sync.Mutex // guards used, origins and the held list of every scope
	used    map[counter]int
	origins map[peer.ID][]netip.Prefix // the IPv4 addresses and IPv6 /56s of each connected stranger
}

// A counter is the key of one count in Manager.used. Fields that do not apply are zero.
type counter struct {
	what     string
	origin   netip.Prefix
	peer     peer.ID
	protocol protocol.ID
}

// A claim asks to add one to a counter, without going over limit.
type claim struct {
	counter
	limit int
}

// New returns a manager without members.
func New() (*Manager, error) {
	base, err := rcmgr.NewResourceManager(totals{},
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: 1024}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: 1024}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{
			NetworkPrefixLimits: []rate.PrefixLimit{
				{Prefix: netip.MustParsePrefix("127.0.0.0/8")},
				{Prefix: netip.MustParsePrefix("::1/128")},
			},
			SubnetRateLimiter: rate.SubnetLimiter{
				IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: rate.Limit{RPS: 100, Burst: 1024}}},
				IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 56, Limit: rate.Limit{RPS: 100, Burst: 1024}}},
				GracePeriod:      time.Minute,
			},
		}))
	if err != nil {
		return nil, err
	}
	m := &Manager{ResourceManager: base, used: map[counter]int{}, origins: map[peer.ID][]netip.Prefix{}}
	m.SetMembers(Members{})
	return m, nil
}

// SetMembers replaces the members. The maps must not change afterwards.
func (m *Manager) SetMembers(members Members) { m.members.Store(&members) }

// IsMember reports whether p is a member.
func (m *Manager) IsMember(p peer.ID) bool { return m.members.Load().Peers[p] }

// Colocated returns how many connections strangers have at the stranger p's most crowded IP address.
// Those of this machine's processes do not count.
func (m *Manager) Colocated(p peer.ID) (most int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, origin := range m.origins[p] {
		most = max(most, m.used[counter{what: "connections", origin: origin}])
	}
	return most
}

// take grants all the claims and appends their counters to held, or grants none.
func (m *Manager) take(held *[]counter, claims ...claim) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range claims {
		if m.used[c.counter] >= c.limit {
			return fmt.Errorf("more than %d %s: %w", c.limit, c.what, network.ErrResourceLimitExceeded)
		}
	}
	for _, c := range claims {
		m.used[c.counter]++
		*held = append(*held, c.counter)
		if c.peer != "" && c.origin.IsValid() && m.used[c.counter] == 1 {
			m.origins[c.peer] = append(m.origins[c.peer], c.origin)
		}
	}
	return nil
}

func (m *Manager) release(held *[]counter) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range *held {
		if m.used[s]--; m.used[s] == 0 {
			delete(m.used, s)
			m.origins[s.peer] = slices.DeleteFunc(m.origins[s.peer], func(o netip.Prefix) bool { return o == s.origin })
			if len(m.origins[s.peer]) == 0 {
				delete(m.origins, s.peer)
			}
		}
	}
	*held = nil
}

// OpenConnection implements [network.ResourceManager].
func (m *Manager) OpenConnection(dir network.Direction, usefd bool, endpoint ma.Multiaddr) (network.ConnManagementScope, error) {
	base, err := m.ResourceManager.OpenConnection(dir, usefd, endpoint)
	if err != nil {
		return nil, err
	}
	raw, _ := manet.ToIP(endpoint)
	ip, _ := netip.AddrFromSlice(raw)
	ip = ip.Unmap()
	c := &connScope{ConnManagementScope: base, m: m, dir: dir}
	// A WebSocket on loopback is most likely a proxy's, so it is not taken for a process of this machine.
	if !ip.IsLoopback() || slices.ContainsFunc(endpoint, func(c ma.Component) bool { return c.Code() == ma.P_WS }) {
		c.origin, _ = ip.Prefix(min(ip.BitLen(), 56))
	}
	if dir == network.DirInbound {
		if err := m.take(&c.held, m.handshakeClaims(ip, c.origin)...); err != nil {
			base.Done()
			return nil, err
		}
	}
	return c, nil
}

func (m *Manager) handshakeClaims(ip netip.Addr, origin netip.Prefix) []claim {
	here := counter{what: "handshakes from one address", origin: origin}
	switch {
	case !origin.IsValid():
		return []claim{{here, localHandshakes}}
	case m.members.Load().IPs[ip]:
		return []claim{{here, 4 * handshakesPerIP}}
	}
	return []claim{{here, handshakesPerIP}, {counter{what: "handshakes"}, handshakes}}
}

type connScope struct {
	network.ConnManagementScope
	m      *Manager
	dir    network.Direction
	origin netip.Prefix // zero for a process of this machine
	held   []counter
}

func (c *connScope) SetPeer(p peer.ID) error {
	c.m.release(&c.held)
	if !c.m.IsMember(p) {
		claims := []claim{{counter{what: "connections from strangers"}, StrangerConns}}
		if c.dir == network.DirOutbound {
			claims = []claim{{counter{what: "connections to strangers"}, dialedStrangers}}
		}
		if c.origin.IsValid() {
			claims = append(claims,
				claim{counter{what: "connections", origin: c.origin}, StrangerConnsPerIP},
				claim{counter{what: "connections", origin: c.origin, peer: p}, connsPerPeer})
		}
		if err := c.m.take(&c.held, claims...); err != nil {
			return err
		}
	}
	// If Done has already run, ReserveMemory fails. Nothing else would release the claims then.
	err := c.ConnManagementScope.SetPeer(p)
	if err == nil {
		err = c.ReserveMemory(0, network.ReservationPriorityAlways)
	}
	if err != nil {
		c.m.release(&c.held)
	}
	return err
}

func (c *connScope) Done() {
	c.ConnManagementScope.Done()
	c.m.release(&c.held)
}

// OpenStream implements [network.ResourceManager].
func (m *Manager) OpenStream(p peer.ID, dir network.Direction) (network.StreamManagementScope, error) {
	base, err := m.ResourceManager.OpenStream(p, dir)
	if err != nil || dir != network.DirInbound {
		return base, err
	}
	s := &streamScope{StreamManagementScope: base, m: m, peer: p}
	if !m.IsMember(p) {
		if err := m.take(&s.held, claim{counter{what: "streams from strangers"}, StrangerStreams}); err != nil {
			base.Done()
			return nil, err
		}
	}
	return s, nil
}

type streamScope struct {
	network.StreamManagementScope
	m    *Manager
	peer peer.ID
	held []counter
}

func (s *streamScope) SetProtocol(id protocol.ID) error {
	limit := StreamsPerStranger
	switch {
	case strings.HasPrefix(string(id), "/libp2p/circuit/"):
		limit = CircuitsPerPeer
	case s.m.IsMember(s.peer):
		limit = StreamsPerMember
	}
	if err := s.m.take(&s.held, claim{counter{what: "streams of one protocol", peer: s.peer, protocol: id}, limit}); err != nil {
		return err
	}
	// If Done has already run, ReserveMemory fails. Nothing else would release the claims then.
	if err := s.ReserveMemory(0, network.ReservationPriorityAlways); err != nil {
		s.m.release(&s.held)
		return err
	}
	return s.StreamManagementScope.SetProtocol(id)
}

func (s *streamScope) Done() {
	s.StreamManagementScope.Done()
	s.m.release(&s.held)
}
