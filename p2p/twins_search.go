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
	// The longest and the shortest pause between two searches.
	twinInterval, twinMinInterval = 10 * time.Second, time.Second
	// twinConcurrency is how many members or addresses are checked at once.
	twinConcurrency = 8
	// twinTimeout bounds the check of one member or address.
	twinTimeout = 5 * time.Second
)

// A runAsker asks one process for its statement, and passes on heard, that of another process. The
// first release knows no such request: its statement is nil, so its run ID reads as 0.
type runAsker func(ctx context.Context, heard *netpb.Statement) (*netpb.Statement, error)

func askRunOn(conn network.Conn) runAsker {
	return func(ctx context.Context, heard *netpb.Statement) (*netpb.Statement, error) {
		resp, err := ask(ctx, conn, &netpb.Request{Kind: &netpb.Request_Run_{Run: &netpb.Request_Run{Heard: heard}}})
		if errors.Is(err, errRefused) {
			return nil, nil
		}
		return resp.GetStatement(), err
	}
}

// areTwins reports whether a and b are two running processes. It asks a, b, a and b, passing each
// the previous answer. So each is seen to be alive after the other, and each gets a statement that
// quotes its own, from which it learns of its twin.
func areTwins(ctx context.Context, a, b runAsker) bool {
	var last *netpb.Statement
	for i, next := range []runAsker{a, b, a, b} {
		statement, err := next(ctx, last)
		if err != nil || i > 0 && statement.GetRun() == last.GetRun() {
			return false
		}
		last = statement
	}
	return true
}

func (h *Host) watchForTwins() {
	var runs sync.Map // network.Conn to the run ID of the process at its far end
	var dialed []ma.Multiaddr
	var nextDial time.Time
	for {
		h.compareConns(&runs)
		now := time.Now()
		if addrs := h.formerAddrs(now); now.After(nextDial) || !sameAddrs(addrs, dialed) {
			dialed, nextDial = addrs, now.Add(twinInterval-twinMinInterval)
			h.dialForTwin(addrs)
		}
		if !sleep(h.ctx, twinMinInterval) {
			return
		}
		select {
		case <-h.ctx.Done():
			return
		case <-h.twins.wake:
		case <-time.After(twinInterval - twinMinInterval):
		}
	}
}

// compareConns warns of members whose connections lead to different processes. runs caches the run
// ID of each connection, so a network without twins soon carries no more requests.
func (h *Host) compareConns(runs *sync.Map) {
	runs.Range(func(conn, _ any) bool {
		if conn.(network.Conn).IsClosed() {
			runs.Delete(conn)
		}
		return true
	})
	var checks errgroup.Group
	checks.SetLimit(twinConcurrency)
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
				if statement, err := askRunOn(conn)(asking, nil); err == nil {
					runs.Store(conn, statement.GetRun())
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
	// Compare the two newest connections: an older one more likely leads to a process that is gone.
	pair := slices.SortedFunc(maps.Values(newest), func(a, b network.Conn) int { return b.Stat().Opened.Compare(a.Stat().Opened) })
	ctx, cancel := context.WithTimeout(h.ctx, twinTimeout)
	defer cancel()
	if areTwins(ctx, askRunOn(pair[0]), askRunOn(pair[1])) {
		h.twins.report(p, fmt.Sprintf("Two nodes are running with one key, that of member %s: this node is connected to one at %s and to another at %s",
			p, pair[1].RemoteMultiaddr(), pair[0].RemoteMultiaddr()))
	}
}

// formerAddrs returns the direct addresses that were listed for this host and are not its own.
func (h *Host) formerAddrs(now time.Time) []ma.Multiaddr {
	own := h.Addrs()
	return slices.DeleteFunc(h.twins.recentAddrs(now), func(a ma.Multiaddr) bool { return isRelayed(a) || ma.Contains(own, a) })
}

// dialForTwin dials addrs to find a twin of this host that no member is connected to, as when the
// data directory of a network's only node has been copied and both are running.
func (h *Host) dialForTwin(addrs []ma.Multiaddr) {
	self := func(_ context.Context, heard *netpb.Statement) (*netpb.Statement, error) {
		return h.answerRun(heard), nil
	}
	var dials errgroup.Group
	dials.SetLimit(twinConcurrency)
	for _, addr := range addrs {
		dials.Go(func() error {
			// A host cannot dial its own peer ID, so one with another key does.
			dialer, err := New(Config{})
			if err != nil {
				return err
			}
			defer dialer.Close()
			ctx, cancel := context.WithTimeout(h.ctx, twinTimeout)
			defer cancel()
			dialer.Peerstore().AddAddr(h.ID(), addr, peerstore.TempAddrTTL)
			conn, err := dialer.swarm.DialPeer(ctx, h.ID())
			if err == nil && areTwins(ctx, self, askRunOn(conn)) {
				h.twins.renewAddr(addr, time.Now())
				h.twins.reportOwn(h.ID(), addr)
			}
			return nil
		})
	}
	if err := dials.Wait(); err != nil {
		log.Debugw("cannot look for another node with this key", "err", err)
	}
}
