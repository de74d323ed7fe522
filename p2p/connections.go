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
	maxPeersBehindNAT = 32 // a home router can track only so many connections
	idleAfter         = 2 * time.Minute
	trimInterval      = 15 * time.Second
)

func (h *Host) connected(_ network.Network, conn network.Conn) {
	if isRelayed(conn.RemoteMultiaddr()) {
		h.punch(conn)
	}
	if h.limits.IsMember(conn.RemotePeer()) {
		signal(h.twins.wake)
	}
	h.stateChanged.notify()
}

func (h *Host) disconnected(_ network.Network, conn network.Conn) {
	h.puncher.mu.Lock()
	delete(h.puncher.attempts, conn)
	h.puncher.mu.Unlock()
	h.lastUsed.Delete(conn)
	h.stateChanged.notify()
}

// markUsed records that conn has just carried an application stream, so it is not idle.
func (h *Host) markUsed(conn network.Conn) {
	h.lastUsed.Store(conn, time.Now())
	if conn.IsClosed() {
		h.lastUsed.Delete(conn)
	}
}

func (h *Host) keepTrimmingConns() {
	for sleep(h.ctx, trimInterval) {
		h.trimConns(time.Now())
	}
}

// trimConns closes idle relayed connections that direct ones have replaced. Behind a NAT it also
// disconnects idle peers beyond maxPeersBehindNAT, strangers first, but never its own relays.
func (h *Host) trimConns(now time.Time) {
	for _, conn := range h.swarm.Conns() {
		if isRelayed(conn.RemoteMultiaddr()) && h.idle(conn, now, 2*trimInterval) {
			// Only a newer direct connection replaces the relayed one: an older one may be dead.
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
	for _, p := range first(append(strangers, members...), len(peers)-maxPeersBehindNAT) {
		_ = h.swarm.ClosePeer(p)
	}
}

// idle reports whether conn has had no application stream for d, and has only gossip's open.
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
