package limits

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const member, memberIP = peer.ID("member"), "192.0.2.1"

// newManager checks, when the test ends, that nothing is still counted.
func newManager(t *testing.T) *Manager {
	m, err := New()
	if err != nil {
		t.Fatal(err)
	}
	m.SetMembers(Members{Peers: map[peer.ID]bool{member: true}, IPs: map[netip.Addr]bool{netip.MustParseAddr(memberIP): true}})
	t.Cleanup(func() {
		if len(m.used)+len(m.origins) > 0 {
			t.Errorf("still counted: %v %v", m.used, m.origins)
		}
		m.Close()
	})
	return m
}

// accept accounts for a connection, which stays in its handshake if p is empty.
func accept(t *testing.T, m *Manager, ip string, p peer.ID) bool {
	return connect(t, m, network.DirInbound, "/ip4/"+ip+"/tcp/1", p)
}

func connect(t *testing.T, m *Manager, dir network.Direction, addr string, p peer.ID) bool {
	scope, err := m.OpenConnection(dir, true, ma.StringCast(addr))
	if err != nil {
		return false
	}
	t.Cleanup(scope.Done)
	return p == "" || scope.SetPeer(p) == nil
}

// count returns how many calls succeed before the first failure.
func count(try func(i int) bool) (n int) {
	for n < 10000 && try(n) {
		n++
	}
	return n
}

func stranger(i int) peer.ID { return peer.ID(fmt.Sprint("stranger", i)) }
func spread(i int) string    { return fmt.Sprintf("198.51.100.%d", i%250) }

func TestMemberConnectsWhileStrangersCrowdIn(t *testing.T) {
	for name, c := range map[string]struct {
		from func(int) string
		as   func(int) peer.ID
		want int
	}{
		"from everywhere":         {spread, stranger, StrangerConns},
		"from its own address":    {func(int) string { return memberIP }, stranger, StrangerConnsPerIP},
		"stalling everywhere":     {spread, func(int) peer.ID { return "" }, handshakes},
		"stalling at one address": {func(int) string { return spread(0) }, func(int) peer.ID { return "" }, handshakesPerIP},
		"stalling on loopback":    {func(int) string { return "127.0.0.1" }, func(int) peer.ID { return "" }, localHandshakes},
	} {
		t.Run(name, func(t *testing.T) {
			m := newManager(t)
			if n := count(func(i int) bool { return accept(t, m, c.from(i), c.as(i)) }); n != c.want {
				t.Errorf("%d got in, want %d", n, c.want)
			}
			if !accept(t, m, memberIP, member) {
				t.Error("the member was refused")
			}
		})
	}
}

func TestStrangersThatAreDialedCount(t *testing.T) {
	for want, at := range map[int]func(int) string{dialedStrangers: spread, StrangerConnsPerIP: func(int) string { return memberIP }} {
		m := newManager(t)
		dial := func(ip string, p peer.ID) bool { return connect(t, m, network.DirOutbound, "/ip4/"+ip+"/tcp/1", p) }
		if n := count(func(i int) bool { return dial(at(i), stranger(i)) }); n != want {
			t.Errorf("%d were dialed, want %d", n, want)
		}
		if !dial(memberIP, member) || !accept(t, m, "203.0.113.1", stranger(-1)) {
			t.Error("they have crowded out a member, or a stranger that calls")
		}
	}
}

func TestMemberOpensStreamsWhileStrangersCrowdIn(t *testing.T) {
	m := newManager(t)
	open := func(p peer.ID) bool {
		scope, err := m.OpenStream(p, network.DirInbound)
		if err != nil {
			return false
		}
		t.Cleanup(scope.Done)
		return scope.SetProtocol("/test") == nil
	}
	if n := count(func(i int) bool { return open(stranger(i / StreamsPerStranger)) }); n != StrangerStreams {
		t.Errorf("strangers opened %d", n)
	}
	if n := count(func(int) bool { return open(member) }); n != StreamsPerMember {
		t.Errorf("the member opened %d", n)
	}
}

func TestScopeThatHasEndedHoldsNothing(t *testing.T) {
	m := newManager(t)
	conn, _ := m.OpenConnection(network.DirInbound, true, ma.StringCast("/ip4/198.51.100.1/tcp/1"))
	stream, _ := m.OpenStream(stranger(0), network.DirInbound)
	conn.Done()
	stream.Done()
	if conn.SetPeer(stranger(0)) == nil || stream.SetProtocol("/test") == nil {
		t.Error("an ended scope was taken up again")
	}
}

func TestColocated(t *testing.T) {
	m := newManager(t)
	for i := range 3 {
		accept(t, m, spread(0), stranger(i))
		accept(t, m, "127.0.0.1", stranger(10+i))
	}
	// A connection elsewhere that has ended changes nothing.
	t.Run("dial", func(t *testing.T) { connect(t, m, network.DirOutbound, "/ip4/203.0.113.1/tcp/1", stranger(0)) })
	if far, near := m.Colocated(stranger(0)), m.Colocated(stranger(10)); far != 3 || near != 0 {
		t.Errorf("got %d, and %d on loopback", far, near)
	}
}
