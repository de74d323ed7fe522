package p2p

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	// twinInterval is the longest pause between two searches, and twinPace the shortest.
	twinInterval, twinPace = 10 * time.Second, time.Second
	// twinChecks is how many members are looked into at once.
	twinChecks = 8
	// twinTimeout bounds the look at one member or address.
	twinTimeout = 5 * time.Second
)

// A speaker gets the statement of one process, and tells it what another has said.
// A process of the first release gives nil, whose run is 0.
type speaker func(ctx context.Context, heard *netpb.Statement) (*netpb.Statement, error)

func speakerOn(conn network.Conn) speaker {
	return func(ctx context.Context, heard *netpb.Statement) (*netpb.Statement, error) {
		resp, err := ask(ctx, conn, &netpb.Request{Kind: &netpb.Request_Run_{Run: &netpb.Request_Run{Heard: heard}}})
		if errors.Is(err, errRefused) {
			return nil, nil
		}
		return resp.GetStatement(), err
	}
}

// introduce carries statements between a and b until each has had its own answered.
// It reports whether they are two processes. Both are then running: each has
// answered before and after the other.
func introduce(ctx context.Context, a, b speaker) bool {
	var last *netpb.Statement
	for i, next := range []speaker{a, b, a, b} {
		said, err := next(ctx, last)
		if err != nil || i > 0 && said.GetRun() == last.GetRun() {
			return false
		}
		last = said
	}
	return true
}

func (h *Host) watchForTwins() {
	var runs sync.Map // network.Conn to the run that answers on it
	var probed []ma.Multiaddr
	var nextProbe time.Time
	for {
		h.compareConns(&runs)
		now := time.Now()
		if addrs := h.formerAddrs(now); now.After(nextProbe) || !sameAddrs(addrs, probed) {
			probed, nextProbe = addrs, now.Add(twinInterval-twinPace)
			h.probeForTwin(addrs)
		}
		if !sleep(h.ctx, twinPace) {
			return
		}
		select {
		case <-h.ctx.Done():
			return
		case <-h.twins.wake:
		case <-time.After(twinInterval - twinPace):
		}
	}
}

// compareConns finds members whose connections lead to different processes. Each
// connection is asked once, so in a sound network it soon sends nothing.
func (h *Host) compareConns(runs *sync.Map) {
	runs.Range(func(conn, _ any) bool {
		if conn.(network.Conn).IsClosed() {
			runs.Delete(conn)
		}
		return true
	})
	var checks errgroup.Group
	checks.SetLimit(twinChecks)
	for _, p := range h.memberIDs() {
		if conns := h.swarm.ConnsToPeer(p); len(conns) > 1 {
			checks.Go(func() error {
				h.compareConnsOf(p, conns, runs)
				return nil
			})
		}
	}
	_ = checks.Wait()
}

func (h *Host) compareConnsOf(p peer.ID, conns []network.Conn, runs *sync.Map) {
	asking, cancel := context.WithTimeout(h.ctx, twinTimeout)
	defer cancel()
	var asks sync.WaitGroup
	for _, conn := range conns {
		if _, known := runs.Load(conn); !known {
			asks.Go(func() {
				if said, err := speakerOn(conn)(asking, nil); err == nil {
					runs.Store(conn, said.GetRun())
				}
			})
		}
	}
	asks.Wait()
	newest := map[uint64]network.Conn{}
	for _, conn := range conns { // oldest first
		if run, known := runs.Load(conn); known {
			newest[run.(uint64)] = conn
		}
	}
	if len(newest) < 2 {
		return
	}
	// An older connection is the likelier to lead to a process that is gone.
	pair := slices.SortedFunc(maps.Values(newest), func(a, b network.Conn) int { return b.Stat().Opened.Compare(a.Stat().Opened) })
	ctx, cancel := context.WithTimeout(h.ctx, twinTimeout)
	defer cancel()
	if introduce(ctx, speakerOn(pair[0]), speakerOn(pair[1])) {
		h.twins.report(p, fmt.Sprintf("Two nodes are running with one key, that of member %s: this node is connected to one at %s and to another at %s",
			p, pair[1].RemoteMultiaddr(), pair[0].RemoteMultiaddr()))
	}
}

// formerAddrs returns the direct addresses that were listed for this host and are not its own.
func (h *Host) formerAddrs(now time.Time) []ma.Multiaddr {
	own := h.Addrs()
	return slices.DeleteFunc(h.twins.suspectAddrs(now), func(a ma.Multiaddr) bool { return isRelayed(a) || ma.Contains(own, a) })
}

// probeForTwin finds a twin that no member sees, such as the original of a lone node's copy.
func (h *Host) probeForTwin(addrs []ma.Multiaddr) {
	self := func(_ context.Context, heard *netpb.Statement) (*netpb.Statement, error) {
		return h.answerRun(heard), nil
	}
	var probes errgroup.Group
	probes.SetLimit(twinChecks)
	for _, addr := range addrs {
		probes.Go(func() error {
			// A host cannot dial its own peer ID, so one with another key does.
			prober, err := New(Config{})
			if err != nil {
				return err
			}
			defer prober.Close()
			ctx, cancel := context.WithTimeout(h.ctx, twinTimeout)
			defer cancel()
			prober.Peerstore().AddAddr(h.ID(), addr, peerstore.TempAddrTTL)
			conn, err := prober.swarm.DialPeer(ctx, h.ID())
			if err == nil && introduce(ctx, self, speakerOn(conn)) {
				h.twins.keepSuspecting(addr, time.Now())
				h.twins.reportOwn(h.ID(), addr)
			}
			return nil
		})
	}
	if err := probes.Wait(); err != nil {
		log.Debugw("cannot look for another node with this key", "err", err)
	}
}
