//go:build netns && linux

package p2p

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

// TestBehindNATs runs its scenarios all at once, whatever -parallel says, since
// they spend their time waiting for timers.
func TestBehindNATs(t *testing.T) {
	var running sync.WaitGroup
	for name, scenario := range map[string]func(*testing.T){
		"BulkGoesDirectWherePortsArePreserved": func(t *testing.T) { bulkGoesDirect(t, 0) },
		"BulkGoesDirectOverSlowLinks":          func(t *testing.T) { bulkGoesDirect(t, 100*time.Millisecond) },
		"RelayCarriesAllWherePortsAreRandom":   relayCarriesAll,
		"AddressChangesWhenPunched":            func(t *testing.T) { addressChanges(t, netlab.PreservePorts) },
		"AddressChangesWhenRelayed":            func(t *testing.T) { addressChanges(t, netlab.RandomizePorts) },
		"RelaysVanish":                         relaysVanish,
		"OpenToNeighboursIsNotOpenToAll":       openToNeighbours,
		"StockHomeStartsDCUtR":                 stockHomeStartsDCUtR,
		"PartitionHeals":                       partitionHeals,
		"TwentyBehindOneAddress":               twentyBehindOneAddress,
		"NATPMPMakesAHomePublic":               func(t *testing.T) { portMapping(t, servePMP) },
		"UPnPMakesAHomePublic":                 func(t *testing.T) { portMapping(t, serveUPnP) },
	} {
		running.Go(func() { t.Run(name, scenario) })
	}
	running.Wait()
}

// A natLab is one public node, homes behind a NAT each, and a client behind another.
type natLab struct {
	lab            *netlab.Lab
	public, client *labPeer
	homes          []*labPeer
	nats           []*netlab.NAT
}

func newNATLab(t *testing.T, opts netlab.Options, mapping netlab.Mapping, homes int) *natLab {
	v := &natLab{lab: netlab.New(t, opts)}
	v.public = runPeer(t, v.lab.Public(), peerOptions{})
	for range homes {
		nat := v.lab.NAT(mapping)
		v.nats, v.homes = append(v.nats, nat), append(v.homes, runPeer(t, nat.Host(), peerOptions{}))
	}
	v.client = runPeer(t, v.lab.NAT(mapping).Host(), peerOptions{Client: true})
	admit(v.members(), v.client)
	eventually(t, "the homes have told of their relay", func() bool { return v.public.status().BehindRelays == homes })
	return v
}

func (v *natLab) members() []*labPeer  { return append([]*labPeer{v.public}, v.homes...) }
func (v *natLab) everyone() []*labPeer { return append(v.members(), v.client) }

func bulkGoesDirect(t *testing.T, roundTrip time.Duration) {
	v := newNATLab(t, netlab.Options{RoundTrip: roundTrip}, netlab.PreservePorts, 3)
	for i, home := range v.homes {
		// The client's very first stream must not be left on the relay.
		for _, from := range []*labPeer{v.client, v.homes[(i+1)%len(v.homes)]} {
			if via := from.echo(home, 2<<20); isRelayed(via) {
				t.Errorf("went through %s", via)
			}
		}
		home.awaitReachability(ReachabilityPunched)
	}
	v.public.awaitReachability(ReachabilityPublic)
	if n := v.public.status().RelayedBytes; n == 0 || n > 256<<10 {
		t.Errorf("the relay forwarded %d bytes of 24 MiB, want just the introductions", n)
	}
	if r := v.homes[0].do(order{DialBack: v.public.ID}); r.Err != "" || len(r.DialedBack) > 0 {
		t.Errorf("a home was dialed back at %v, error %q", r.DialedBack, r.Err)
	}
	if r := v.public.do(order{DialBack: v.homes[0].ID}); len(r.DialedBack) != 2 {
		t.Errorf("the public node was dialed back at %v, error %q", r.DialedBack, r.Err)
	}

	// Gossip moves over when the relayed connections are retired.
	for _, home := range v.homes {
		eventually(t, "no relayed connection is left", func() bool { return home.do(order{TrimConns: true}).RelayedConns == 0 })
	}
	_ = v.public.cmd.Process.Kill()
	awaitGossip(t, v.homes[0], v.homes[1])
}

func relayCarriesAll(t *testing.T) {
	const size = 8 << 20
	v := newNATLab(t, netlab.Options{}, netlab.RandomizePorts, 3)
	for _, from := range []*labPeer{v.client, v.homes[1]} {
		if via := from.echo(v.homes[0], size); !isRelayed(via) {
			t.Errorf("went through %s", via)
		}
	}
	if n := v.public.status().RelayedBytes; n < 4*size {
		t.Errorf("the relay counted %d bytes, want at least %d", n, 4*size)
	}
	v.homes[0].awaitReachability(ReachabilityRelayed)
	awaitService(t, v.everyone(), v.members())

	// A stranger may listen and call, but gets no relay until it is admitted.
	stranger := runPeer(t, v.lab.NAT(netlab.RandomizePorts).Host(), peerOptions{})
	admit(v.members(), stranger)
	awaitGossip(t, v.homes[0], stranger)
	stranger.echo(v.homes[2], 100)
	if relays := stranger.status().Relays; len(relays) > 0 {
		t.Errorf("a stranger has relays: %v", relays)
	}
	admit(append(v.members(), stranger))
	stranger.awaitRelays(1)
}

func addressChanges(t *testing.T, mapping netlab.Mapping) {
	v := newNATLab(t, netlab.Options{}, mapping, 2)
	awaitService(t, v.everyone(), v.members())
	v.nats[0].ChangeAddress()
	awaitService(t, v.everyone(), v.members())
	awaitGossip(t, v.homes[1], v.homes[0])
	if mapping == netlab.PreservePorts {
		eventually(t, "the hole is punched again", func() bool {
			return ipOf(v.client.echo(v.homes[0], 100)) == v.nats[0].Router().IP()
		})
	}
}

// relaysVanish takes away, without a word, both relays of a home.
func relaysVanish(t *testing.T) {
	lab := netlab.New(t, netlab.Options{})
	sites := map[*labPeer]netlab.Site{}
	var relays []*labPeer
	for range 3 {
		site := lab.Public()
		p := runPeer(t, site, peerOptions{})
		relays, sites[p] = append(relays, p), site
	}
	home := runPeer(t, lab.NAT(netlab.RandomizePorts).Host(), peerOptions{})
	client := runPeer(t, lab.NAT(netlab.RandomizePorts).Host(), peerOptions{Client: true})
	admit(append(relays, home), client)
	home.awaitRelays(wantedRelays)
	awaitService(t, []*labPeer{client}, append(relays, home))
	used := home.status().Relays
	for p, site := range sites {
		if slices.Contains(used, p.ID) {
			lab.Partition(site)
		}
	}
	awaitService(t, []*labPeer{client}, []*labPeer{home})
}

func partitionHeals(t *testing.T) {
	v := newNATLab(t, netlab.Options{}, netlab.PreservePorts, 2)
	awaitService(t, v.everyone(), v.members())
	v.lab.Partition(v.nats[0])
	v.homes[0].awaitRelays(0)
	if r := v.client.do(order{Echo: v.homes[0].ID, Size: 100}); r.Err == "" {
		t.Fatal("the partition does not cut")
	}
	v.lab.Heal()
	awaitService(t, v.everyone(), v.members())
	awaitGossip(t, v.homes[0], v.homes[1])
}

func twentyBehindOneAddress(t *testing.T) {
	lab := netlab.New(t, netlab.Options{})
	public, nat := runPeer(t, lab.Public(), peerOptions{}), lab.NAT(netlab.PreservePorts)
	var homes []*labPeer
	for range 20 {
		home := runPeer(t, nat.Host(), peerOptions{})
		// As candidates they are strangers to the public node.
		home.do(order{Members: []peer.AddrInfo{public.AddrInfo}})
		home.echo(public, 100)
		home.Addrs = nil // and they must find each other by ID
		homes = append(homes, home)
	}
	client := runPeer(t, lab.NAT(netlab.PreservePorts).Host(), peerOptions{Client: true})
	admit(append(homes, public), client)
	eventually(t, "the homes have told of their relay", func() bool { return public.status().BehindRelays == len(homes) })
	awaitService(t, []*labPeer{client, public}, homes)
	for _, home := range homes[1:] {
		if via := homes[0].echo(home, 100); isRelayed(via) {
			t.Errorf("neighbours talk through %s", via)
		}
	}
}

func openToNeighbours(t *testing.T) {
	lab := netlab.New(t, netlab.Options{})
	nat := lab.NAT(netlab.PreservePorts)
	a, b := runPeer(t, nat.Host(), peerOptions{}), runPeer(t, nat.Host(), peerOptions{})
	admit([]*labPeer{a, b})
	a.awaitReachability(ReachabilityPublic) // as far as this network goes

	public := runPeer(t, lab.Public(), peerOptions{})
	admit([]*labPeer{a, b, public})
	a.awaitRelays(1)
	a.awaitReachability(ReachabilityRelayed)
}

func portMapping(t *testing.T, serve func(*testing.T, *netlab.NAT)) {
	lab := netlab.New(t, netlab.Options{})
	nat := lab.NAT(netlab.RandomizePorts)
	serve(t, nat)
	public, home := runPeer(t, lab.Public(), peerOptions{}), runPeer(t, nat.Host(), peerOptions{PortMap: true})
	unasked := runPeer(t, nat.Host(), peerOptions{})
	client := runPeer(t, lab.NAT(netlab.RandomizePorts).Host(), peerOptions{Client: true})
	admit([]*labPeer{public, home, unasked}, client)
	home.awaitReachability(ReachabilityPublic)
	home.awaitRelays(0)
	eventually(t, "a client gets in directly", func() bool {
		r := client.do(order{Echo: home.ID, Size: 100})
		return r.Err == "" && ipOf(ma.StringCast(r.Via)) == nat.Router().IP()
	})
	if r := unasked.do(order{DialBack: public.ID}); r.Err != "" || len(r.DialedBack) > 0 {
		t.Errorf("without PortMap a home answers at %v, error %q", r.DialedBack, r.Err)
	}
}
