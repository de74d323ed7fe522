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
	probeSpacing  = 5 * time.Second // at least, whatever changes
)

// reach is what the host knows about the ways to it.
type reach struct {
	mu       sync.Mutex // guards the fields below
	verdict  verdict
	circuits []ma.Multiaddr // through the relays that hold a reservation
	punched  network.Conn   // the last connection that a punch made
	outside  netip.Addr     // the public IPv4 address that a peer last saw
	stale    bool           // something has changed since the verdict
}

// A verdict is the outcome of asking some peers to dial back.
type verdict struct {
	addrs []ma.Multiaddr // those that answered
	open  bool           // most of the peers got through
	open4 bool           // and over IPv4, so that nobody needs a relay
}

// Reachability returns how other peers get to the host.
func (h *Host) Reachability() Reachability {
	r := &h.reach
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.verdict.open:
		return ReachabilityPublic
	case r.punched != nil:
		return ReachabilityPunched
	case len(r.circuits) > 0:
		return ReachabilityRelayed
	}
	return ReachabilityUnknown
}

func (r *reach) currentVerdict() verdict {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.verdict
}

// advertised adds the announced, confirmed and relayed addresses to local ones.
func (h *Host) advertised(local []ma.Multiaddr) []ma.Multiaddr {
	r := &h.reach
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Concat(h.cfg.Announce, local, r.verdict.addrs, r.circuits)
}

// readvertise makes the host sign and push its addresses now, not at its next tick.
func (h *Host) readvertise() {
	_ = h.addrEvents.Emit(event.EvtAutoRelayAddrsUpdated{}) // fails only after Close
}

// noteObserved watches for a change of the outside address.
func (h *Host) noteObserved(conn network.Conn, observed ma.Multiaddr) {
	ip := ipOf(observed)
	trusted := h.limits.IsMember(conn.RemotePeer()) || conn.Stat().Direction == network.DirOutbound
	if !trusted || !ip.Is4() || !isPublic(observed) || isRelayed(conn.RemoteMultiaddr()) {
		return
	}
	r := &h.reach
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.outside != ip {
		r.outside, r.stale = ip, true
		r.setVerdict(r.verdict)
	}
}

// setVerdict needs mu. Being open to neighbours counts for nothing once the
// network is known to reach beyond them.
func (r *reach) setVerdict(v verdict) {
	if r.outside.IsValid() && !slices.ContainsFunc(v.addrs, isPublic) {
		v = verdict{}
	}
	r.verdict = v
}

func (r *reach) outsideIP() netip.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.outside
}

// keepProbing keeps the verdict current. AutoNAT wants several agreeing servers,
// which a network with one public node does not have.
func (h *Host) keepProbing() {
	r := &h.reach
	var due, earliest time.Time
	var ports []ma.Multiaddr
	for ; h.ctx.Err() == nil; h.pause(time.Second) {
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
		if !v.open {
			due = now.Add(probeInterval / 5) // a busy or cut-off peer may be to blame
		}
		r.mu.Lock()
		r.setVerdict(v)
		r.mu.Unlock()
		log.Debugw("dialed back", "open", v.open, "addrs", v.addrs)
		h.readvertise()
		h.news.notify()
	}
}

// pause waits for d, or less if there is news.
func (h *Host) pause(d time.Duration) {
	select {
	case <-h.ctx.Done():
	case <-time.After(d):
	case <-h.news.next():
		sleep(h.ctx, d/20) // news comes in bursts
	}
}

// probeConns picks the peers to ask. Those on a private network count only if
// no member is outside it, and those on this machine never do.
func (h *Host) probeConns() []network.Conn {
	conns := h.helperConns()
	if len(conns) == 0 && len(h.memberIDs()) == 0 { // a founder has only its visitors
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
	// Votes are counted within one IP family, IPv4 if it is there.
	if v4 := slices.DeleteFunc(slices.Clone(conns), func(c network.Conn) bool { return !ipOf(c.RemoteMultiaddr()).Is4() }); len(v4) > 0 {
		conns = v4
	}
	return first(conns, probePeers)
}

// spansInternet reports whether some peer is known to be at a public IPv4 address.
func (h *Host) spansInternet() bool {
	return h.reach.outsideIP().IsValid() || slices.ContainsFunc(h.KnownPeers(), func(p peer.AddrInfo) bool {
		return slices.ContainsFunc(p.Addrs, func(a ma.Multiaddr) bool { return isPublic(a) && ipOf(a).Is4() })
	})
}

func (h *Host) probe(conns []network.Conn) (v verdict, ok bool) {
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

// tally advertises what half of the peers reached, and gives up relays only for
// what most did, so that one liar cannot cut the host off. QUIC proves less than
// TCP: some NATs let in any UDP packet from a host that they have sent to.
func tally(answers [][]ma.Multiaddr, listensOnTCP bool) (v verdict) {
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
			v.open = true
			v.open4 = v.open4 || ipOf(addr).Is4()
		}
	}
	return v
}
