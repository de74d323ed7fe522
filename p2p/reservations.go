package p2p

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	wantedRelays         = 2
	reservationTTL       = 10 * time.Minute
	renewInterval        = time.Minute
	reserveTimeout       = 5 * time.Second
	maxRelayBackoff      = 15 * time.Second
	warnUnreachableAfter = 2 * time.Minute
)

// A reservation is one relay's promise to forward calls to this host.
type reservation struct {
	conn     network.Conn // the relay forgets the reservation when this closes
	circuits []ma.Multiaddr
	renew    time.Time
}

// A backoff keeps the host from asking a relay that has just failed.
type backoff struct {
	until time.Time
	last  time.Duration // the length of this wait; the next is twice as long
}

// reserver holds reservations until a probe shows that the host is reachable over IPv4. libp2p's
// AutoRelay is not used: it waits minutes for more relays than a small network has, and backs off
// for an hour from a relay that refused only because it had not yet heard of the host's admission.
type reserver struct {
	h        *Host
	held     map[peer.ID]reservation
	backoffs map[peer.ID]backoff
}

func (h *Host) keepReservations() {
	r := reserver{h, map[peer.ID]reservation{}, map[peer.ID]backoff{}}
	if slices.ContainsFunc(h.Addrs(), isPublic) {
		// A host with a public address probably needs no relay, so wait for the first probe.
		ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
		h.stateChanged.await(ctx, nil, func() bool { return h.reach.lastProbe().reachable })
		cancel()
	}
	lastReachable, warned := time.Now(), false
	for ; h.ctx.Err() == nil; h.awaitChange(time.Second) {
		r.dropLost()
		r.publish()
		r.reserve(r.due())
		r.publish()
		if h.Reachability() != ReachabilityUnknown || len(h.probeConns()) == 0 {
			lastReachable, warned = time.Now(), false
		} else if time.Since(lastReachable) > warnUnreachableAfter && !warned {
			warned = true
			log.Warn("no peer can reach this node, and no member relays for it; members relay only for admitted nodes, and need an open port to do so")
		}
	}
}

func (r *reserver) dropLost() {
	reachable := r.h.reach.lastProbe().reachable4
	maps.DeleteFunc(r.held, func(p peer.ID, res reservation) bool {
		return reachable || res.conn.IsClosed() || !r.h.limits.IsMember(p)
	})
	maps.DeleteFunc(r.backoffs, func(p peer.ID, _ backoff) bool { return !r.h.limits.IsMember(p) })
}

// due returns the relays whose reservations need renewal, and new ones to make up wantedRelays.
func (r *reserver) due() (relays []peer.ID) {
	now := time.Now()
	for p, res := range r.held {
		if now.After(res.renew) {
			relays = append(relays, p)
		}
	}
	if len(r.held) >= wantedRelays || r.h.reach.lastProbe().reachable4 {
		return relays
	}
	var best, unconnected, doubtful []peer.ID
	for _, p := range shuffled(r.h.memberIDs()) {
		if _, held := r.held[p]; held || now.Before(r.backoffs[p].until) {
			continue
		}
		switch addrs := append(r.h.learnedAddrs(p), r.h.Peerstore().Addrs(p)...); {
		case !slices.ContainsFunc(addrs, isPublic):
		case slices.ContainsFunc(addrs, isRelayed):
			if signed, _ := r.h.book.Lookup(p); slices.ContainsFunc(signed, isPublic) {
				doubtful = append(doubtful, p) // it has a public address, yet uses a relay itself
			}
		case r.h.directConn(p) == nil:
			unconnected = append(unconnected, p)
		default:
			best = append(best, p)
		}
	}
	return append(relays, first(slices.Concat(best, unconnected, doubtful), wantedRelays-len(r.held))...)
}

func (r *reserver) reserve(relays []peer.ID) {
	var mu sync.Mutex // guards r.held and r.backoffs
	var asks sync.WaitGroup
	for _, p := range relays {
		asks.Go(func() {
			res, err := r.h.reserveAt(p)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				log.Debugw("no reservation", "relay", p, "err", err)
				wait := min(max(2*r.backoffs[p].last, time.Second/2), maxRelayBackoff)
				r.backoffs[p] = backoff{time.Now().Add(wait), wait}
				delete(r.held, p)
			} else {
				r.held[p] = res
				delete(r.backoffs, p)
			}
			r.publish()
		})
	}
	asks.Wait()
}

func (h *Host) reserveAt(p peer.ID) (reservation, error) {
	ctx, cancel := context.WithTimeout(h.ctx, reserveTimeout)
	defer cancel()
	var res reservation
	via := h.circuitClient()
	via.wrap = func(s network.Stream) network.Stream {
		res.conn = s.Conn()
		context.AfterFunc(ctx, func() { _ = s.Reset() }) // client.Reserve would wait a minute, whatever ctx says
		return s
	}
	granted, err := client.Reserve(ctx, via, peer.AddrInfo{ID: p})
	if err != nil {
		return res, err
	}
	// One address for each transport and IP family is enough.
	addrs := ma.FilterAddrs(granted.Addrs, isPublic)
	sortAddrs(addrs)
	addrs = slices.CompactFunc(addrs, func(a, b ma.Multiaddr) bool {
		return transportRank(a) == transportRank(b) && a[0].Code() == b[0].Code()
	})
	for _, addr := range first(addrs, 4) {
		res.circuits = append(res.circuits, addr.Encapsulate(ma.StringCast("/p2p-circuit")))
	}
	if len(res.circuits) == 0 {
		return res, errors.New("the relay has no public address")
	}
	res.renew = time.Now().Add(renewInterval)
	return res, nil
}

func (r *reserver) publish() {
	var circuits []ma.Multiaddr
	for _, res := range r.held {
		circuits = append(circuits, res.circuits...)
	}
	sortAddrs(circuits)
	reach := &r.h.reach
	reach.mu.Lock()
	changed := !sameAddrs(circuits, reach.circuits)
	reach.circuits = circuits
	reach.mu.Unlock()
	if changed {
		log.Infow("relay addresses changed", "addrs", circuits)
		r.h.readvertise()
	}
}
