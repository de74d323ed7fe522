//go:build netns && linux

package e2e

import (
	"bytes"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

// stockPeer is the program in internal/testkit/stockpeer.
type stockPeer struct{ binary, root string }

func buildStockPeer(t *testing.T) stockPeer {
	root, err := rig.ModuleRoot()
	if err != nil {
		t.Fatal(err)
	}
	p := stockPeer{filepath.Join(t.TempDir(), "stockpeer"), root}
	goTool := func(command string, args ...string) string {
		out, err := exec.Command("go", append(append([]string{command, "-tags=netns"}, args...), "../stockpeer")...).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return string(out)
	}
	if deps := goTool("list", `-f={{join .Deps "\n"}}`); strings.Contains(deps, "/walrusd/") {
		t.Fatalf("the stock peer imports a package of this module:\n%s", deps)
	}
	goTool("build", "-ldflags=-s -w", "-o", p.binary)
	return p
}

func (p stockPeer) run(t *testing.T, on *netlab.Host, args ...string) (out []byte, log string) {
	t.Helper()
	var stderr strings.Builder
	cmd := on.Command(p.binary, args...)
	cmd.Dir, cmd.Stderr = p.root, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v\n%s", args, err, &stderr)
	}
	return out, stderr.String()
}

const (
	overTCP  = "/tcp/%d"
	overQUIC = "/udp/%d/quic-v1"

	nodePort, stockPort = 31416, 4001
)

func endpoint(h *netlab.Host, transport string, port int) string {
	return fmt.Sprintf("/ip4/%s"+transport, h.IP(), port)
}

func (v *village) founderAt(transport string) string {
	return endpoint(v.public, transport, nodePort) + "/p2p/" + v.Founder.ID
}

func TestStockPeer(t *testing.T) {
	stock := buildStockPeer(t)
	var running sync.WaitGroup
	for name, scenario := range map[string]func(*testing.T){
		"PunchesAHole":    stock.punchesAHole,
		"IsDialedByAHome": stock.isDialedByAHome,
		"AsksAutoNAT":     stock.asksAutoNAT,
	} {
		running.Go(func() { t.Run(name, scenario) })
	}
	running.Wait()
}

// A homeBlob is stored in a village whose one home has eight of the ten shards, so that a read needs it.
type homeBlob struct {
	*village
	blob rig.Blob
}

func newHomeBlob(t *testing.T, opts netlab.Options, mapping netlab.Mapping) homeBlob {
	v := newVillage(t, opts, mapping, 1, 10)
	v.Admin.Must("admit", v.homes[0].ID, "--stake", "4000")
	v.Advance()
	return homeBlob{v, store(t, v.homes[0], 1, 1<<20)[0]}
}

// readsDirectly has the peer, which is told only the founder's address, read the blob. via is part of the address that the home must answer at.
func (p stockPeer) readsDirectly(t *testing.T, v homeBlob, on *netlab.Host, transport, via string) {
	t.Helper()
	const relayedBytes = "walrus_p2p_relayed_bytes_total"
	before, start := v.Founder.Metric(relayedBytes), time.Now()
	read, log := p.run(t, on, "read", v.founderAt(transport), v.blob.ID)
	t.Logf("read in %s:\n%s", time.Since(start).Round(time.Millisecond), log)
	if !bytes.Equal(read, v.blob.Bytes()) {
		t.Error("it read other bytes than were stored")
	}
	if want := fmt.Sprintf("a sliver from /ip4/%s%s", v.nats[0].Router().IP(), via); !strings.Contains(log, want) {
		t.Errorf("it did not get %s", want)
	}
	if relayed := v.Founder.Metric(relayedBytes) - before; relayed == 0 || relayed > 64<<10 {
		t.Errorf("the relay carried %.0f bytes, which should be just the introduction", relayed)
	}
}

// The peer knows its outside address only for the transport on which it has reached the founder, and so must punch with that one.
func (p stockPeer) punchesAHole(t *testing.T) {
	v := newHomeBlob(t, netlab.Options{RoundTrip: 20 * time.Millisecond}, netlab.PreservePorts)
	p.readsDirectly(t, v, v.lab.NAT(netlab.PreservePorts).Host(), overQUIC, "/udp/")
	p.readsDirectly(t, v, v.lab.NAT(netlab.PreservePorts).Host(), overTCP, "/tcp/")
}

// No hole can be punched in this home's NAT, but the peer's own ports are open.
func (p stockPeer) isDialedByAHome(t *testing.T) {
	v := newHomeBlob(t, netlab.Options{}, netlab.RandomizePorts)
	p.readsDirectly(t, v, v.lab.Public(), overTCP, "/")
}

func (p stockPeer) asksAutoNAT(t *testing.T) {
	v := newVillage(t, netlab.Options{}, netlab.PreservePorts, 0, 10)
	open, nat, bystander := v.lab.Public(), v.lab.NAT(netlab.PreservePorts), v.lab.Public()
	hidden := nat.Host()
	expect := func(want string, on *netlab.Host, transport, addr string) {
		t.Helper()
		if got, _ := p.run(t, on, "autonat", v.founderAt(transport), addr); string(got) != want+"\n" {
			t.Errorf("%s: got %s, want %s", addr, got, want)
		}
	}
	for _, transport := range []string{overTCP, overQUIC} {
		expect("Public", open, transport, endpoint(open, transport, stockPort))
		// The NAT has a mapping for the founder's own socket, which a dial-back must not use.
		expect("Private", hidden, transport, endpoint(nat.Router(), transport, stockPort))
	}

	var listener *net.TCPListener
	if err := bystander.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp4", &net.TCPAddr{Port: stockPort})
		return err
	}); err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	expect("Refused", open, overTCP, endpoint(bystander, overTCP, stockPort))
	_ = listener.SetDeadline(time.Now().Add(100 * time.Millisecond)) // a dial would have come before the answer
	if conn, err := listener.Accept(); err == nil {
		t.Errorf("a third party was dialed from %s", conn.RemoteAddr())
	}
}
