//go:build netns && linux

package p2p

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

const (
	peerEnv = "WALRUS_TEST_PEER"
	labPort = 4100
)

// peerOptions configure a peer process.
type peerOptions struct {
	Client, PortMap bool
	Stock           bool // go-libp2p as it comes, in place of a Host
	RelayRate       int64
}

// An order is one line of a peer's input. Each set field is one thing to do.
type order struct {
	Members   []peer.AddrInfo
	Echo      peer.ID `json:",omitempty"`
	Size      int
	DialBack  peer.ID `json:",omitempty"`
	Publish   string
	TrimConns bool
}

// A report answers each order.
type report struct {
	Err          string
	Via          string   // of the echo
	DialedBack   []string // addresses
	Self         peer.AddrInfo
	Reachability string
	Relays       []peer.ID
	BehindRelays int // members known to be
	RelayedBytes uint64
	RelayedConns int
	Heard        []string
}

// TestPeerProcess is not a test but the program that the others run in the lab.
func TestPeerProcess(t *testing.T) {
	var opts peerOptions
	if json.Unmarshal([]byte(os.Getenv(peerEnv)), &opts) != nil {
		t.Skip("runs only as a child of the other tests")
	}
	if err := SetupLogging(""); err != nil {
		t.Fatal(err)
	}
	if opts.Stock {
		runStockHome(t)
		return
	}
	cfg := Config{PortMap: opts.PortMap, RelayRate: opts.RelayRate}
	if !opts.Client {
		cfg.Listen = DefaultListen(labPort)
	}
	h := start(t, cfg)
	var chat *listener
	if !opts.Client {
		chat = joinChat(t, h)
	}
	for in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout); ; {
		var o order
		if in.Decode(&o) != nil {
			return
		}
		if err := out.Encode(obey(h, chat, o)); err != nil {
			t.Fatal(err)
		}
	}
}

func obey(h *Host, chat *listener, o order) (r report) {
	timeout := 10 * time.Second
	if o.Size > 1<<20 {
		timeout = time.Minute
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	var err error
	switch {
	case o.Members != nil:
		h.SetMembers(o.Members)
	case o.Echo != "":
		var via ma.Multiaddr
		via, err = echo(ctx, h, o.Echo, o.Size)
		r.Via = via.String()
	case o.DialBack != "":
		var answered []ma.Multiaddr
		answered, err = h.DialBack(ctx, o.DialBack)
		for _, addr := range answered {
			r.DialedBack = append(r.DialedBack, addr.String())
		}
	case o.Publish != "":
		err = chat.topic.Publish(ctx, []byte(o.Publish))
	case o.TrimConns:
		h.trimConns(time.Now().Add(time.Hour))
	}
	if err != nil {
		r.Err = err.Error()
	}
	r.Self, r.Reachability, r.RelayedBytes = infos(h)[0], h.Reachability().String(), h.relayed.Load()
	for _, addr := range ma.FilterAddrs(r.Self.Addrs, isRelayed) {
		if !slices.Contains(r.Relays, relayOf(addr)) {
			r.Relays = append(r.Relays, relayOf(addr))
		}
	}
	for _, known := range h.KnownPeers() {
		if slices.ContainsFunc(known.Addrs, isRelayed) {
			r.BehindRelays++
		}
	}
	for _, conn := range h.Network().Conns() {
		if isRelayed(conn.RemoteMultiaddr()) {
			r.RelayedConns++
		}
	}
	if chat != nil {
		r.Heard = chat.heard()
	}
	return r
}

// A labPeer is a peer process, seen from the test.
type labPeer struct {
	peer.AddrInfo // as at its start, which is all that a chain would know
	t             *testing.T
	cmd           *exec.Cmd
	orders        *json.Encoder
	reports       *json.Decoder
}

func runPeer(t *testing.T, on *netlab.Host, opts peerOptions) *labPeer {
	t.Helper()
	cmd := on.Command(os.Args[0], "-test.run=^TestPeerProcess$", "-test.timeout=5m")
	cmd.Env = append(os.Environ(), peerEnv+"="+string(must(json.Marshal(opts))))
	cmd.Stderr = t.Output()
	p := &labPeer{t: t, cmd: cmd, orders: json.NewEncoder(must(cmd.StdinPipe())), reports: json.NewDecoder(must(cmd.StdoutPipe()))}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // the lab has killed it
	p.AddrInfo = p.status().Self
	return p
}

func (p *labPeer) do(o order) (r report) {
	if err := p.orders.Encode(o); err != nil {
		p.t.Errorf("peer %s: %v", p.ID, err)
	}
	if err := p.reports.Decode(&r); err != nil {
		p.t.Errorf("peer %s: %v", p.ID, err)
		r.Err = err.Error()
	}
	return r
}

func (p *labPeer) status() report { return p.do(order{}) }

// echo returns the address that size bytes went to and came back from.
func (p *labPeer) echo(to *labPeer, size int) ma.Multiaddr {
	p.t.Helper()
	r := p.do(order{Echo: to.ID, Size: size})
	if r.Err != "" {
		p.t.Fatal(r.Err)
	}
	return ma.StringCast(r.Via)
}

func (p *labPeer) awaitRelays(n int) {
	p.t.Helper()
	eventually(p.t, fmt.Sprintf("a home has %d relays", n), func() bool { return len(p.status().Relays) == n })
}

func (p *labPeer) awaitReachability(want Reachability) {
	p.t.Helper()
	eventually(p.t, "a peer is "+want.String(), func() bool { return p.status().Reachability == want.String() })
}

// admit tells everyone that members are the members.
func admit(members []*labPeer, clients ...*labPeer) {
	var list []peer.AddrInfo
	for _, m := range members {
		list = append(list, m.AddrInfo)
	}
	for _, p := range slices.Concat(members, clients) {
		p.do(order{Members: list})
	}
}

// awaitService fails unless, within a minute, each of from has reached each of to.
func awaitService(t *testing.T, from, to []*labPeer) {
	t.Helper()
	start := time.Now()
	var each sync.WaitGroup
	for _, a := range from {
		each.Go(func() {
			for _, b := range to {
				for a != b {
					r := a.do(order{Echo: b.ID, Size: 100})
					if r.Err == "" {
						break
					}
					if time.Since(start) > time.Minute {
						t.Errorf("no service after a minute: %s", r.Err)
						return
					}
					time.Sleep(200 * time.Millisecond)
				}
			}
		})
	}
	each.Wait()
	if t.Failed() {
		t.FailNow()
	}
	t.Logf("served after %v", time.Since(start).Round(100*time.Millisecond))
}

// awaitGossip waits until something that from publishes from now on reaches to.
func awaitGossip(t *testing.T, from, to *labPeer) {
	t.Helper()
	var sent []string
	eventually(t, "gossip arrives", func() bool {
		sent = append(sent, time.Now().String())
		from.do(order{Publish: sent[len(sent)-1]})
		time.Sleep(200 * time.Millisecond)
		return slices.ContainsFunc(to.status().Heard, func(s string) bool { return slices.Contains(sent, s) })
	})
}
