package p2p

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// Reachability says how other peers get to a host.
type Reachability int

const (
	// ReachabilityUnknown means that no way in has been shown: there is no peer
	// to ask, the host listens on loopback alone, or it has found no relay.
	ReachabilityUnknown Reachability = iota
	// ReachabilityPublic means that peers have dialed the host directly.
	ReachabilityPublic
	// ReachabilityPunched means that peers find the host through a relay, and
	// hole punching has given some a direct connection.
	ReachabilityPunched
	// ReachabilityRelayed means that peers reach the host through a relay, and
	// hole punching has failed or not been needed yet.
	ReachabilityRelayed
)

func (r Reachability) String() string {
	switch r {
	case ReachabilityPublic:
		return "public"
	case ReachabilityPunched:
		return "punched"
	case ReachabilityRelayed:
		return "relayed"
	}
	return "unknown"
}

const (
	probePeers    = 3
	probeInterval = 5 * time.Minute
	probeSpacing  = 5 * time.Second // the least time between two probes, whatever changes
)

// reach is what the host knows about how peers can reach it.
type reach struct {
	mu       sync.Mutex // guards the fields below
	probed   probeResult
	circuits []ma.Multiaddr // through the relays that hold a reservation
	punched  network.Conn   // the last connection that a punch made
	observed netip.Addr     // the public IPv4 address at which a peer last saw the host
	stale    bool           // the members or the observed address have changed, so probe again
}

// A probeResult is the outcome of a probe, in which a few peers are asked to dial back.
type probeResult struct {
	addrs      []ma.Multiaddr // those that at least half of the peers reached
	reachable  bool           // most of the peers got through
	reachable4 bool           // most got through over IPv4, so the host needs no relay
}

// Reachability returns how other peers get to the host.
func (h *Host) Reachability() Reachability {
	r := &h.reach
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.probed.reachable:
		return ReachabilityPublic
	case r.punched != nil:
		return ReachabilityPunched
	case len(r.circuits) > 0:
		return ReachabilityRelayed
	}
	return ReachabilityUnknown
}

func (r *reach) lastProbe() probeResult {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.probed
}

// advertised adds the announced, dialed-back and relayed addresses to the local ones.
func (h *Host) advertised(local []ma.Multiaddr) []ma.Multiaddr {
	r := &h.reach
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Concat(h.cfg.Announce, local, r.probed.addrs, r.circuits)
}

// readvertise makes the host sign and push its addresses now, not at its next tick.
func (h *Host) readvertise() {
	_ = h.addrEvents.Emit(event.EvtAutoRelayAddrsUpdated{}) // fails only after Close
}

// noteObserved records the public IPv4 address at which conn's peer sees the host. Only members and
// peers that this host chose to dial are believed.
func (h *Host) noteObserved(conn network.Conn, observed ma.Multiaddr) {
	ip := ipOf(observed)
	trusted := h.limits.IsMember(conn.RemotePeer()) || h.chose(conn)
	if !trusted || !ip.Is4() || !isPublic(observed) || isRelayed(conn.RemoteMultiaddr()) {
		return
	}
	r := &h.reach
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.observed != ip {
		r.observed, r.stale = ip, true
		r.setProbed(r.probed)
	}
}

// setProbed stores v; the caller holds mu. Once a peer has seen the host at a public address, a
// result with only private addresses is dropped: it shows nothing about peers on the internet.
func (r *reach) setProbed(v probeResult) {
	if r.observed.IsValid() && !slices.ContainsFunc(v.addrs, isPublic) {
		v = probeResult{}
	}
	r.probed = v
}

func (r *reach) observedIP() netip.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.observed
}

// keepProbing probes regularly, and soon after a change. It does not ask by AutoNAT, which checks only
// public addresses that the host knows already, one at a time, and which the first release lacks.
func (h *Host) keepProbing() {
	r := &h.reach
	var due, earliest time.Time
	var ports []ma.Multiaddr
	for ; h.ctx.Err() == nil; h.awaitChange(time.Second) {
		now := time.Now()
		if now.Before(earliest) {
			continue
		}
		current := h.ports()
		r.mu.Lock()
		if r.stale || !sameAddrs(ports, current) {
			due = now
		}
		r.stale, ports = false, current
		r.mu.Unlock()
		if now.Before(due) {
			continue
		}
		conns := h.probeConns()
		if len(conns) == 0 {
			continue
		}
		v, ok := h.probe(conns)
		if earliest = time.Now().Add(probeSpacing); !ok {
			continue
		}
		due = now.Add(probeInterval)
		if !v.reachable {
			due = now.Add(probeInterval / 5) // a busy or cut-off peer may be to blame
		}
		r.mu.Lock()
		r.setProbed(v)
		r.mu.Unlock()
		log.Debugw("dialed back", "open", v.reachable, "addrs", v.addrs)
		h.readvertise()
		h.stateChanged.notify()
	}
}

// awaitChange waits for d, or less if stateChanged fires.
func (h *Host) awaitChange(d time.Duration) {
	select {
	case <-h.ctx.Done():
	case <-time.After(d):
	case <-h.stateChanged.next():
		sleep(h.ctx, d/20) // changes come in bursts, so handle them together
	}
}

// probeConns picks the peers to ask for a dial-back. Peers on a private network are asked only if
// no peer is known to be on the internet. Peers on this machine are never asked.
func (h *Host) probeConns() []network.Conn {
	conns := h.connsToAsk()
	if len(conns) == 0 && len(h.memberIDs()) == 0 { // a lone node can ask only the peers that dialed it
		conns = slices.DeleteFunc(shuffled(h.swarm.Conns()), func(c network.Conn) bool {
			speaks, _ := h.Peerstore().FirstSupportedProtocol(c.RemotePeer(), netProtocol)
			return speaks == "" || isRelayed(c.RemoteMultiaddr())
		})
	}
	conns = slices.DeleteFunc(conns, func(c network.Conn) bool {
		ip := ipOf(c.RemoteMultiaddr())
		return ip.IsLoopback() || ip == ipOf(c.LocalMultiaddr())
	})
	inside := func(c network.Conn) bool { return !isPublic(c.RemoteMultiaddr()) }
	if outside := slices.DeleteFunc(slices.Clone(conns), inside); len(outside) > 0 || h.spansInternet() {
		conns = outside
	}
	// Ask within one IP family, IPv4 if possible, since tally counts the answers for each address.
	if v4 := slices.DeleteFunc(slices.Clone(conns), func(c network.Conn) bool { return !ipOf(c.RemoteMultiaddr()).Is4() }); len(v4) > 0 {
		conns = v4
	}
	return first(conns, probePeers)
}

// spansInternet reports whether some peer is known to be at a public IPv4 address.
func (h *Host) spansInternet() bool {
	return h.reach.observedIP().IsValid() || slices.ContainsFunc(h.KnownPeers(), func(p peer.AddrInfo) bool {
		return slices.ContainsFunc(p.Addrs, func(a ma.Multiaddr) bool { return isPublic(a) && ipOf(a).Is4() })
	})
}

func (h *Host) probe(conns []network.Conn) (v probeResult, ok bool) {
	ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
	defer cancel()
	var mu sync.Mutex // guards answers
	var answers [][]ma.Multiaddr
	var asks sync.WaitGroup
	for _, conn := range conns {
		asks.Go(func() {
			addrs, err := h.askDialBack(ctx, conn)
			if err != nil {
				log.Debugw("no dial-back", "from", conn.RemotePeer(), "err", err)
				return
			}
			mu.Lock()
			defer mu.Unlock()
			answers = append(answers, addrs)
		})
	}
	asks.Wait()
	return tally(answers, slices.ContainsFunc(h.ports(), func(p ma.Multiaddr) bool { return !isQUIC(p) })), len(answers) > 0
}

// tally sums up the peers' answers. An address is advertised if half of them reached it, but the
// host counts as reachable only if most did, so that one liar cannot make it drop its relays. If it
// listens on TCP only TCP counts: some NATs admit any UDP from a host that they have sent to.
func tally(answers [][]ma.Multiaddr, listensOnTCP bool) (v probeResult) {
	for _, addr := range ma.Unique(slices.Concat(answers...)) {
		votes := 0
		for _, answer := range answers {
			if ma.Contains(answer, addr) {
				votes++
			}
		}
		if 2*votes >= len(answers) {
			v.addrs = append(v.addrs, addr)
		}
		if 2*votes > len(answers) && (!listensOnTCP || !isQUIC(addr)) {
			v.reachable = true
			v.reachable4 = v.reachable4 || ipOf(addr).Is4()
		}
	}
	return v
}
