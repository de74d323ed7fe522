package p2p

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	pullInterval   = 5 * time.Second
	refreshTimeout = 3 * time.Second
	refreshPeers   = 3
)

// discovery spreads the members' signed address records. Identify brings a
// record to the peers that its owner is connected to, and the rest pull it.
type discovery struct {
	mu      sync.Mutex // guards cursors and running
	cursors map[peer.ID]uint64
	running chan struct{} // closed when the refresh under way ends; nil if none is
}

// watchIdentify takes in what peers say about themselves and about this host.
func (h *Host) watchIdentify(sub event.Subscription) {
	defer sub.Close()
	for {
		select {
		case <-h.ctx.Done():
			return
		case e := <-sub.Out():
			id := e.(event.EvtPeerIdentificationCompleted)
			if id.SignedPeerRecord != nil && len(id.ListenAddrs) > 0 {
				if signed, err := id.SignedPeerRecord.Marshal(); err == nil {
					h.addRecord(signed, id.Conn)
				}
			}
			h.noteObserved(id.Conn, id.ObservedAddr)
		}
	}
}

// addRecord reports whether the record was valid.
func (h *Host) addRecord(signed []byte, from network.Conn) bool {
	added, err := h.book.Add(signed, from.RemoteMultiaddr())
	if err != nil {
		log.Debugw("bad peer record", "from", from.RemotePeer(), "err", err)
	}
	if added {
		h.news.notify()
		signal(h.unsaved)
	}
	return err == nil
}

func (h *Host) ownRecord() []byte {
	if records, ok := peerstore.GetCertifiedAddrBook(h.Peerstore()); ok && len(h.cfg.Listen) > 0 {
		if envelope := records.GetPeerRecord(h.ID()); envelope != nil {
			signed, _ := envelope.Marshal()
			return signed
		}
	}
	return nil
}

// pull fetches the records that the peer on conn has learned since the last time,
// and hands it this host's own.
func (h *Host) pull(ctx context.Context, conn network.Conn) {
	d, p := &h.discovery, conn.RemotePeer()
	d.mu.Lock()
	since := d.cursors[p]
	d.mu.Unlock()
	resp, err := ask(ctx, conn, &netpb.Request{Kind: &netpb.Request_Records_{Records: &netpb.Request_Records{Since: since, Own: h.ownRecord()}}})
	if err != nil {
		log.Debugw("no peer records", "from", p, "err", err)
		return
	}
	for _, signed := range resp.Records {
		if !h.addRecord(signed, conn) {
			return
		}
	}
	if h.limits.IsMember(p) {
		d.mu.Lock()
		d.cursors[p] = resp.Cursor
		d.mu.Unlock()
	}
}

func (d *discovery) forgetCursors() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cursors = map[peer.ID]uint64{}
}

// keepRecordsFresh pulls from one random member at a time, so that a new record
// reaches all of them. When the host's own changes it goes to a few at once, as
// identify drops pushes beyond a small rate from one IP address.
func (h *Host) keepRecordsFresh() {
	changes, err := h.EventBus().Subscribe(new(event.EvtLocalAddressesUpdated))
	if err != nil {
		log.Errorw("cannot follow this node's addresses", "err", err)
		return
	}
	defer changes.Close()
	for {
		var conns []network.Conn
		select {
		case <-h.ctx.Done():
			return
		case <-changes.Out():
			conns = h.bestInformed()
		case <-time.After(pullInterval):
			conns = first(h.helperConns(), 1)
		}
		for _, conn := range conns {
			h.spawn(func() {
				ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
				defer cancel()
				h.pull(ctx, conn)
			})
		}
	}
}

// helperConns returns direct connections to peers worth asking, in random order:
// members, or if none is connected, peers that this host chose to dial.
func (h *Host) helperConns() []network.Conn {
	var members, others []network.Conn
	for _, p := range h.swarm.Peers() {
		switch conn := h.directConn(p); {
		case conn == nil:
		case h.limits.IsMember(p):
			members = append(members, conn)
		case conn.Stat().Direction == network.DirOutbound:
			others = append(others, conn)
		}
	}
	if len(members) == 0 {
		return shuffled(others)
	}
	return shuffled(members)
}

// bestInformed picks a few helpers, public ones first: the peers behind NATs all
// stay in touch with those.
func (h *Host) bestInformed() []network.Conn {
	var public, others []network.Conn
	for _, conn := range h.helperConns() {
		if addrs, _ := h.book.Lookup(conn.RemotePeer()); slices.ContainsFunc(addrs, isPublic) {
			public = append(public, conn)
		} else {
			others = append(others, conn)
		}
	}
	return first(append(public, others...), refreshPeers)
}

// refresh pulls from a few peers at once and returns a channel that closes when
// it is over. Callers share a refresh, so a hundred failed dials cost one.
func (h *Host) refresh() <-chan struct{} {
	d := &h.discovery
	d.mu.Lock()
	running, done := d.running, make(chan struct{})
	if running == nil {
		d.running = done
	}
	d.mu.Unlock()
	if running != nil {
		return running
	}
	finish := func() {
		d.mu.Lock()
		d.running = nil
		d.mu.Unlock()
		close(done)
	}
	if !h.spawn(func() { defer finish(); h.pullFromSome() }) {
		finish()
	}
	return done
}

func (h *Host) pullFromSome() {
	ctx, cancel := context.WithTimeout(h.ctx, refreshTimeout)
	defer cancel()
	var pulls sync.WaitGroup
	defer pulls.Wait()
	conns := h.bestInformed()
	for _, conn := range conns {
		pulls.Go(func() { h.pull(ctx, conn) })
	}
	if len(conns) > 0 {
		return
	}
	known := slices.DeleteFunc(shuffled(h.KnownPeers()), func(p peer.AddrInfo) bool { return len(p.Addrs) == 0 })
	slices.SortStableFunc(known, func(a, b peer.AddrInfo) int { return scopeRank(a.Addrs[0]) - scopeRank(b.Addrs[0]) })
	for _, p := range first(known, refreshPeers) {
		pulls.Go(func() {
			if conn, err := h.dial(ctx, p.ID); err == nil {
				h.pull(ctx, conn)
			}
		})
	}
}

// awaitNewRecord asks around for a record of p that is newer than seq.
func (h *Host) awaitNewRecord(ctx context.Context, p peer.ID, seq uint64) bool {
	newer := func() bool { _, now := h.book.Lookup(p); return now > seq }
	return newer() || h.news.await(ctx, h.refresh(), newer)
}

// addrsOf returns every address known for p.
func (h *Host) addrsOf(p peer.ID) []ma.Multiaddr {
	return ma.Unique(append(h.learnedAddrs(p), h.Peerstore().Addrs(p)...))
}

func shuffled[T any](s []T) []T {
	rand.Shuffle(len(s), func(i, j int) { s[i], s[j] = s[j], s[i] })
	return s
}

func first[T any](s []T, n int) []T { return s[:max(0, min(len(s), n))] }
