package p2p

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// In a hole punch the host dials addresses that its caller names. This file bounds what a stranger
// can do with that.

// strangerPunches is how many punches with strangers may be under way. Each has up to two TCP dials
// at a time, and the swarm runs 160, so some are always left for the host's own.
const strangerPunches = 64

// offeredKey names, in the peerstore, the addresses at which a stranger has last had itself dialed.
// The peerstore forgets them about a minute after the peer's last connection.
const offeredKey = "walrus/offered"

var errTooManyPunches = errors.New("too many punches are under way; try again in a minute")

// beginPunch counts a punch with the caller p, until end is called. Members have no limit.
func (h *Host) beginPunch(p peer.ID) (end func(), err error) {
	if h.limits.IsMember(p) {
		return func() {}, nil
	}
	if !h.puncher.strangers.TryAcquire(1) {
		return nil, errTooManyPunches
	}
	return func() { h.puncher.strangers.Release(1) }, nil
}

// dialCaller dials a peer that has called through a relay, at addrs. The swarm would also dial all
// that the peer has listed in identify, and a stranger's DNS names may lead into this host's LAN.
func (h *Host) dialCaller(ctx context.Context, p peer.ID, addrs []ma.Multiaddr) {
	if len(addrs) == 0 {
		return
	}
	if !h.limits.IsMember(p) {
		_ = h.Peerstore().Put(p, offeredKey, addrs) // a peerstore in memory cannot fail
		h.Peerstore().ClearAddrs(p)                 // so that the names are not looked up either
	}
	h.Peerstore().AddAddrs(p, addrs, punchWindow)
	_, _ = h.swarm.DialPeer(network.WithForceDirectDial(ctx, "punch"), p) // the caller looks for the connection
}

// offeredBy returns the addresses at which p has had itself dialed, or false if p has not or is a member.
func (h *Host) offeredBy(p peer.ID) ([]ma.Multiaddr, bool) {
	stored, _ := h.swarm.Peerstore().Get(p, offeredKey)
	addrs, found := stored.([]ma.Multiaddr)
	return addrs, found && !h.limits.IsMember(p)
}

// chose reports whether the host dialed conn of its own accord, and not because a stranger asked.
func (h *Host) chose(conn network.Conn) bool {
	_, asked := h.offeredBy(conn.RemotePeer())
	return conn.Stat().Direction == network.DirOutbound && !asked
}

// onlyOffered is the swarm's connection gater. It holds a stranger to the addresses that dialCaller
// was given, since an identify push can bring others back at any moment.
type onlyOffered struct{ h *Host }

func (g onlyOffered) InterceptAddrDial(p peer.ID, addr ma.Multiaddr) bool {
	offered, limited := g.h.offeredBy(p)
	return !limited || ma.Contains(offered, addr)
}

func (onlyOffered) InterceptPeerDial(peer.ID) bool              { return true }
func (onlyOffered) InterceptAccept(network.ConnMultiaddrs) bool { return true }

func (onlyOffered) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool {
	return true
}

func (onlyOffered) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
