package p2p

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/p2p/internal/limits"
)

const memberTag = "member"

// SetMembers names the peers that belong to the network, replacing the earlier
// set. Their addresses are kept, their connections are never trimmed, and they
// have resources that strangers cannot use up. The host itself may be among
// them. The call is cheap when nothing has changed.
func (h *Host) SetMembers(members []peer.AddrInfo) {
	next := make(map[peer.ID][]ma.Multiaddr, len(members))
	for _, m := range members {
		next[m.ID] = append(next[m.ID], ma.FilterAddrs(m.Addrs, hasTransport)...)
	}
	if own, listed := next[h.ID()]; listed && h.twins.setListed(own, time.Now()) {
		signal(h.unsaved)
	}
	delete(next, h.ID())
	if h.replaceMembers(next) {
		h.discovery.forgetCursors() // pull all again: a new member's record may have been evicted while it was a stranger
		h.reach.mu.Lock()
		h.reach.stale = true
		h.reach.mu.Unlock()
		h.stateChanged.notify()
		h.membersChanged.notify()
		signal(h.twins.wake)
	}
}

// MembersChanged returns a channel that is closed when SetMembers next changes
// the other members or their addresses.
func (h *Host) MembersChanged() <-chan struct{} { return h.membersChanged.next() }

func (h *Host) replaceMembers(next map[peer.ID][]ma.Multiaddr) (changed bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if maps.EqualFunc(h.members, next, sameAddrs) {
		return false
	}
	store := h.Peerstore()
	for id, old := range h.members {
		if addrs, stays := next[id]; !stays {
			h.ConnManager().Unprotect(id, memberTag)
			store.UpdateAddrs(id, peerstore.PermanentAddrTTL, peerstore.TempAddrTTL)
		} else {
			store.SetAddrs(id, ma.FilterAddrs(old, func(a ma.Multiaddr) bool { return !ma.Contains(addrs, a) }), 0)
		}
	}
	reserved := limits.Members{Peers: map[peer.ID]bool{}, IPs: map[netip.Addr]bool{}}
	for id, addrs := range next {
		h.ConnManager().Protect(id, memberTag)
		store.AddAddrs(id, addrs, peerstore.PermanentAddrTTL)
		reserved.Peers[id] = true
		for _, addr := range addrs {
			reserved.IPs[ipOf(addr)] = true
		}
	}
	h.members = next
	h.limits.SetMembers(reserved)
	h.book.SetMembers(reserved.Peers)
	signal(h.redialMembers)
	signal(h.unsaved)
	return true
}

func (h *Host) memberIDs() []peer.ID {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.members))
}
