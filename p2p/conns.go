package p2p

import (
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	homePeers    = 32 // kept by a host behind a NAT, whose router has few slots
	idleAfter    = 2 * time.Minute
	tidyInterval = 15 * time.Second
)

func (h *Host) connected(_ network.Network, conn network.Conn) {
	if isRelayed(conn.RemoteMultiaddr()) {
		h.punch(conn)
	}
	if h.limits.IsMember(conn.RemotePeer()) {
		signal(h.twins.wake)
	}
	h.news.notify()
}

func (h *Host) disconnected(_ network.Network, conn network.Conn) {
	h.puncher.mu.Lock()
	delete(h.puncher.attempts, conn)
	h.puncher.mu.Unlock()
	h.lastUsed.Delete(conn)
	h.news.notify()
}

// markUsed notes that conn has carried a stream of the application's.
func (h *Host) markUsed(conn network.Conn) {
	h.lastUsed.Store(conn, time.Now())
	if conn.IsClosed() {
		h.lastUsed.Delete(conn)
	}
}

func (h *Host) keepTidy() {
	for sleep(h.ctx, tidyInterval) {
		h.tidy(time.Now())
	}
}

// tidy closes relayed connections that direct ones have replaced and, behind a
// NAT, idle connections beyond homePeers.
func (h *Host) tidy(now time.Time) {
	for _, conn := range h.swarm.Conns() {
		if isRelayed(conn.RemoteMultiaddr()) && h.idle(conn, now, 2*tidyInterval) {
			// A direct connection that is the older of the two may be a dead one.
			if direct := h.directConn(conn.RemotePeer()); direct != nil && direct.Stat().Opened.After(conn.Stat().Opened) {
				_ = conn.Close()
			}
		}
	}
	h.reach.mu.Lock()
	circuits := h.reach.circuits
	h.reach.mu.Unlock()
	if len(circuits) == 0 || h.Reachability() == ReachabilityPublic {
		return
	}
	peers := shuffled(h.swarm.Peers())
	idle := slices.DeleteFunc(slices.Clone(peers), func(p peer.ID) bool {
		return slices.ContainsFunc(circuits, func(a ma.Multiaddr) bool { return relayOf(a) == p }) ||
			slices.ContainsFunc(h.swarm.ConnsToPeer(p), func(c network.Conn) bool { return !h.idle(c, now, idleAfter) })
	})
	members := slices.DeleteFunc(slices.Clone(idle), func(p peer.ID) bool { return !h.limits.IsMember(p) })
	strangers := slices.DeleteFunc(idle, h.limits.IsMember)
	for _, p := range first(append(strangers, members...), len(peers)-homePeers) {
		_ = h.swarm.ClosePeer(p)
	}
}

// idle reports whether conn has carried nothing but gossip and upkeep for d.
func (h *Host) idle(conn network.Conn, now time.Time, d time.Duration) bool {
	since := conn.Stat().Opened
	if used, ok := h.lastUsed.Load(conn); ok {
		since = used.(time.Time)
	}
	return now.Sub(since) > d && !slices.ContainsFunc(conn.GetStreams(), func(s network.Stream) bool {
		return !strings.HasPrefix(string(s.Protocol()), "/meshsub/")
	})
}

// relayOf returns the relay that a circuit address goes through.
func relayOf(circuit ma.Multiaddr) peer.ID {
	relay, _ := ma.SplitFunc(circuit, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
	_, id := peer.SplitAddr(relay)
	return id
}
