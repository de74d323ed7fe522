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
	wantedRelays   = 2
	reservationTTL = 10 * time.Minute
	renewInterval  = time.Minute
	reserveTimeout = 5 * time.Second
	longestShun    = 15 * time.Second
	strandedAfter  = 2 * time.Minute
)

// A reservation is one relay's promise to put calls through.
type reservation struct {
	conn     network.Conn // the relay forgets the reservation when this closes
	circuits []ma.Multiaddr
	renew    time.Time
}

// A shun keeps the host from asking a relay that has just failed.
type shun struct {
	until time.Time
	last  time.Duration
}

// reserver holds reservations for as long as the host is not known to be open.
// AutoRelay would wait minutes for more candidates than a small network has, and
// shun for an hour a relay that hears of an admission a moment after this host.
type reserver struct {
	h       *Host
	held    map[peer.ID]reservation
	shunned map[peer.ID]shun
}

func (h *Host) keepRelays() {
	r := reserver{h, map[peer.ID]reservation{}, map[peer.ID]shun{}}
	if slices.ContainsFunc(h.Addrs(), isPublic) {
		// Such a host is most likely open: give the first dial-back time to say so.
		ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
		h.news.await(ctx, nil, func() bool { return h.reach.currentVerdict().open })
		cancel()
	}
	lastFine, warned := time.Now(), false
	for ; h.ctx.Err() == nil; h.pause(time.Second) {
		r.dropLost()
		r.publish()
		r.reserve(r.due())
		r.publish()
		if h.Reachability() != ReachabilityUnknown || len(h.probeConns()) == 0 {
			lastFine, warned = time.Now(), false
		} else if time.Since(lastFine) > strandedAfter && !warned {
			warned = true
			log.Warn("no peer can reach this node, and no member relays for it; members relay only for admitted nodes, and need an open port to do so")
		}
	}
}

func (r *reserver) dropLost() {
	open := r.h.reach.currentVerdict().open4
	maps.DeleteFunc(r.held, func(p peer.ID, res reservation) bool {
		return open || res.conn.IsClosed() || !r.h.limits.IsMember(p)
	})
	maps.DeleteFunc(r.shunned, func(p peer.ID, _ shun) bool { return !r.h.limits.IsMember(p) })
}

// due returns the relays to renew with, and candidates for those that are missing.
func (r *reserver) due() (relays []peer.ID) {
	now := time.Now()
	for p, res := range r.held {
		if now.After(res.renew) {
			relays = append(relays, p)
		}
	}
	if len(r.held) >= wantedRelays || r.h.reach.currentVerdict().open4 {
		return relays
	}
	var best, unconnected, doubtful []peer.ID
	for _, p := range shuffled(r.h.memberIDs()) {
		if _, held := r.held[p]; held || now.Before(r.shunned[p].until) {
			continue
		}
		switch addrs := r.h.addrsOf(p); {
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
	var mu sync.Mutex // guards r
	var asks sync.WaitGroup
	for _, p := range relays {
		asks.Go(func() {
			res, err := r.h.reserveAt(p)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				log.Debugw("no reservation", "relay", p, "err", err)
				wait := min(max(2*r.shunned[p].last, time.Second/2), longestShun)
				r.shunned[p] = shun{time.Now().Add(wait), wait}
				delete(r.held, p)
			} else {
				r.held[p] = res
				delete(r.shunned, p)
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
		context.AfterFunc(ctx, func() { _ = s.Reset() }) // Reserve would wait a minute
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
