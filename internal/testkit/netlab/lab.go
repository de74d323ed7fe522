//go:build netns && linux

package netlab

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// sink is everyone's default gateway. It forwards nothing, so that packets for
// private addresses vanish as they do on the internet.
var sink = netip.MustParseAddr("192.0.0.129")

var labs atomic.Int32

// Options describe a lab.
type Options struct {
	// RoundTrip is added between any two sites. The delay runs in the test's
	// process and costs CPU for every packet.
	RoundTrip time.Duration
}

// A Lab is one simulated internet, removed when the test ends. Any error fails the test.
type Lab struct {
	t        testing.TB
	opts     Options
	name     string
	internet *Host

	mu     sync.Mutex // guards the fields below, and the lastIP of each NAT
	serial int
	lastIP netip.Addr
	cut    []*uplink
}

// A Site is what plugs into the internet: a public [Host], or a [NAT] with all its hosts. Naming a
// host behind a NAT as a site means that whole NAT.
type Site interface{ site() *uplink }

// An uplink is a port of the internet's bridge.
type uplink struct{ port string }

// New makes an empty lab.
func New(t testing.TB, opts Options) *Lab {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Fatal("netlab needs root to make network namespaces")
	}
	for tool, pkg := range map[string]string{"ip": "iproute2", "nft": "nftables"} {
		if _, err := exec.LookPath(tool); err != nil {
			t.Fatalf("netlab needs the %s package: %v", pkg, err)
		}
	}
	l := &Lab{t: t, opts: opts, lastIP: sink, name: fmt.Sprintf("netlab-%d-%d", os.Getpid(), labs.Add(1))}
	l.internet = l.newHost()
	l.internet.ip(
		"link add net up type bridge",
		"link add cut up type bridge",
		fmt.Sprintf("addr add %s/25 dev net", sink))
	l.internet.sysctl("net/ipv4/ip_forward", "0")
	return l
}

func (l *Lab) next() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.serial++
	return l.serial
}

func (l *Lab) publicIP() netip.Addr {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.lastIP = l.lastIP.Next(); l.lastIP.As4()[3] == 255 {
		l.t.Fatal("the lab has run out of public addresses")
	}
	return l.lastIP
}

func (l *Lab) newHost() *Host {
	h := &Host{lab: l, namespace: fmt.Sprintf("%s-%d", l.name, l.next())}
	l.run(exec.Command("ip", "netns", "add", h.namespace), "")
	l.t.Cleanup(func() {
		if out, err := exec.Command("ip", "netns", "delete", h.namespace).CombinedOutput(); err != nil {
			l.t.Errorf("removing %s: %v: %s", h.namespace, err, out)
		}
	})
	h.ip("link set lo up")
	return h
}

// Public adds a host with a public address.
func (l *Lab) Public() *Host {
	h := l.newHost()
	h.addr = l.publicIP()
	h.uplink = &uplink{fmt.Sprintf("port%d", l.next())}
	if l.opts.RoundTrip > 0 {
		// A round trip crosses two uplinks, each in both directions.
		delayLink(l.t, h.tap("eth0"), l.internet.tap(h.uplink.port), l.opts.RoundTrip/4)
	} else {
		l.internet.ip(fmt.Sprintf("link add %s type veth peer name eth0 netns %s", h.uplink.port, h.namespace))
	}
	l.internet.ip(fmt.Sprintf("link set %s master net up", h.uplink.port))
	h.configure(25, sink)
	return h
}

// Partition cuts the sites off from the rest, though not from each other.
func (l *Lab) Partition(sites ...Site) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range sites {
		l.internet.ip(fmt.Sprintf("link set %s master cut", s.site().port))
		l.cut = append(l.cut, s.site())
	}
}

// Heal undoes every Partition.
func (l *Lab) Heal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, u := range l.cut {
		l.internet.ip(fmt.Sprintf("link set %s master net", u.port))
	}
	l.cut = nil
}

func (l *Lab) run(cmd *exec.Cmd, stdin string) {
	l.t.Helper()
	cmd.Stdin = strings.NewReader(stdin)
	if out, err := cmd.CombinedOutput(); err != nil {
		l.t.Fatalf("%s: %v\n%s\n%s", cmd, err, stdin, out)
	}
}
