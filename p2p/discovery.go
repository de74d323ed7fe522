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

	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	pullInterval   = 5 * time.Second
	refreshTimeout = 3 * time.Second
	refreshPeers   = 3
)

// discovery spreads the members' peer records, which are their signed lists of addresses. Identify
// brings a record to the peers that its signer is connected to, and the others pull it from those.
type discovery struct {
	mu      sync.Mutex         // guards cursors and running
	cursors map[peer.ID]uint64 // for each member, where the next pull from it resumes
	running chan struct{}      // closed when the refresh under way ends; nil if none is
}

// watchIdentify takes from each identify exchange the peer's record, the observed address, and
// whether the peer punches by DCUtR.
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
			h.offerDCUtR(id.Conn, id.Protocols)
		}
	}
}

// addRecord offers a signed peer record to the book, and reports whether it was valid.
func (h *Host) addRecord(signed []byte, from network.Conn) bool {
	added, err := h.book.Add(signed, from.RemoteMultiaddr())
	if err != nil {
		log.Debugw("bad peer record", "from", from.RemotePeer(), "err", err)
	}
	if added {
		h.stateChanged.notify()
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

// pull fetches the records that conn's peer has learned since the last pull, and sends the host's.
func (h *Host) pull(ctx context.Context, conn network.Conn) {
	d, p := &h.discovery, conn.RemotePeer()
	d.mu.Lock()
	since := d.cursors[p]
	d.mu.Unlock()
	h.gate.Prove(ctx, conn, netProtocol)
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

// keepRecordsFresh pulls from one random member every pullInterval, so that a new record spreads to
// all. When the host's own addresses change it pulls from several at once, to hand them its new
// record: identify push is not enough, as peers drop pushes beyond a low rate per IP address.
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
			conns = h.recordSources()
		case <-time.After(pullInterval):
			conns = first(h.connsToAsk(), 1)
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

// connsToAsk returns, in random order, the direct connections on which to ask for records and
// dial-backs: those to members or, if there are none, those that this host chose to dial.
func (h *Host) connsToAsk() []network.Conn {
	var members, others []network.Conn
	for _, p := range h.swarm.Peers() {
		switch conn := h.directConn(p); {
		case conn == nil:
		case h.limits.IsMember(p):
			members = append(members, conn)
		case h.chose(conn):
			others = append(others, conn)
		}
	}
	if len(members) == 0 {
		return shuffled(others)
	}
	return shuffled(members)
}

// recordSources picks a few connections to pull from. Public peers come first, because every peer
// behind a NAT stays connected to some, so they have the newest records.
func (h *Host) recordSources() []network.Conn {
	var public, others []network.Conn
	for _, conn := range h.connsToAsk() {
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
	conns := h.recordSources()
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

// awaitNewRecord pulls from other peers, and reports whether p now has a record newer than seq.
func (h *Host) awaitNewRecord(ctx context.Context, p peer.ID, seq uint64) bool {
	newer := func() bool { _, now := h.book.Lookup(p); return now > seq }
	return newer() || h.stateChanged.await(ctx, h.refresh(), newer)
}

func shuffled[T any](s []T) []T {
	rand.Shuffle(len(s), func(i, j int) { s[i], s[j] = s[j], s[i] })
	return s
}

func first[T any](s []T, n int) []T { return s[:max(0, min(len(s), n))] }
