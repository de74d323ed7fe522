package local

import (
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
)

// quota bounds something for each peer, and for all strangers together. Members
// are few and stand outside that second bound, so strangers cannot crowd them out.
type quota struct {
	what               string
	perPeer, strangers int

	// mu guards the counts.
	mu            sync.Mutex
	held          map[peer.ID]int
	heldStrangers int
}

func newQuota(what string, perPeer, strangers int) *quota {
	return &quota{what: what, perPeer: perPeer, strangers: strangers, held: map[peer.ID]int{}}
}

func (q *quota) take(id peer.ID, member bool) (release func(), err error) {
	stranger := 1
	if member {
		stranger = 0
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.held[id] >= q.perPeer || q.heldStrangers+stranger > q.strangers {
		return nil, fmt.Errorf("%w: this node is at its limit of %s; try again, or ask another", chain.ErrUnavailable, q.what)
	}
	q.held[id]++
	q.heldStrangers += stranger
	return func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.heldStrangers -= stranger
		if q.held[id]--; q.held[id] == 0 {
			delete(q.held, id)
		}
	}, nil
}
