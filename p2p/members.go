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
		h.discovery.forgetCursors() // records of strangers may have been dropped
		h.reach.mu.Lock()
		h.reach.stale = true
		h.reach.mu.Unlock()
		h.news.notify()
		h.memberNews.notify()
		signal(h.twins.wake)
	}
}

// MembersChanged returns a channel that is closed when SetMembers next changes
// the other members or their addresses.
func (h *Host) MembersChanged() <-chan struct{} { return h.memberNews.next() }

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
	share := limits.Members{Peers: map[peer.ID]bool{}, IPs: map[netip.Addr]bool{}}
	for id, addrs := range next {
		h.ConnManager().Protect(id, memberTag)
		store.AddAddrs(id, addrs, peerstore.PermanentAddrTTL)
		share.Peers[id] = true
		for _, addr := range addrs {
			share.IPs[ipOf(addr)] = true
		}
	}
	h.members = next
	h.limits.SetMembers(share)
	h.book.SetMembers(share.Peers)
	signal(h.membersChanged)
	signal(h.unsaved)
	return true
}

func (h *Host) memberIDs() []peer.ID {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.members))
}
