//go:build netns && linux

package netlab

import (
	"net"
	"net/netip"
	"testing"
	"time"
)

const port = 7000

func listen(t *testing.T, h *Host) (conn *net.UDPConn) {
	t.Helper()
	if err := h.Do(func() (err error) { conn, err = net.ListenUDP("udp4", &net.UDPAddr{Port: port}); return err }); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

// send reports where a packet sent to ip seemed to come from, if it arrived within wait.
func send(t *testing.T, from, to *net.UDPConn, ip netip.Addr, wait time.Duration) netip.AddrPort {
	t.Helper()
	if _, err := from.WriteToUDPAddrPort([]byte{1}, netip.AddrPortFrom(ip, port)); err != nil {
		t.Fatal(err)
	}
	_ = to.SetReadDeadline(time.Now().Add(wait))
	_, source, _ := to.ReadFromUDPAddrPort(make([]byte, 1))
	return source
}

const long, short = 20 * time.Second, 300 * time.Millisecond

func TestNATs(t *testing.T) {
	t.Parallel()
	lab := New(t, Options{})
	a, b, keeps, scrambles := lab.Public(), lab.Public(), lab.NAT(PreservePorts), lab.NAT(RandomizePorts)
	atA, atB, kept, scrambled := listen(t, a), listen(t, b), listen(t, keeps.Host()), listen(t, scrambles.Host())

	if send(t, atA, kept, keeps.Router().IP(), short).IsValid() {
		t.Error("an unsolicited packet got in")
	}
	before := send(t, kept, atA, a.IP(), long)
	if before != netip.AddrPortFrom(keeps.Router().IP(), port) || !send(t, atA, kept, before.Addr(), long).IsValid() {
		t.Errorf("seen as %s, or the answer was lost", before)
	}
	if x, y := send(t, scrambled, atA, a.IP(), long), send(t, scrambled, atB, b.IP(), long); !x.IsValid() || x.Port() == port && y.Port() == port {
		t.Errorf("a randomizing NAT gave %s and %s", x, y)
	}
	keeps.ChangeAddress()
	if after := send(t, kept, atA, a.IP(), long); after == before || after.Addr() != keeps.Router().IP() {
		t.Errorf("seen as %s, then as %s", before, after)
	}
}

func TestDelayAndPartition(t *testing.T) {
	t.Parallel()
	const roundTrip = 80 * time.Millisecond
	lab := New(t, Options{RoundTrip: roundTrip})
	a, b := lab.Public(), lab.Public()
	atA, atB := listen(t, a), listen(t, b)
	send(t, atA, atB, b.IP(), long) // pays for ARP
	if start := time.Now(); !send(t, atA, atB, b.IP(), long).IsValid() || time.Since(start) < roundTrip/2 {
		t.Errorf("lost, or arrived after only %v", time.Since(start))
	}
	lab.Partition(a)
	if send(t, atA, atB, b.IP(), short).IsValid() {
		t.Error("a packet crossed the partition")
	}
	lab.Heal()
	if !send(t, atA, atB, b.IP(), long).IsValid() {
		t.Error("the partition did not heal")
	}
}
