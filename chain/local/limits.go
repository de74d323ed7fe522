package local

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
)

// backoff paces retries, with waits that double up to limit.
type backoff struct{ limit, last time.Duration }

// sleep waits for the next, longer interval. It returns false if ctx has ended.
func (b *backoff) sleep(ctx context.Context) bool {
	b.last = min(max(2*b.last, 50*time.Millisecond), b.limit)
	return sleep(ctx, b.last/2+rand.N(b.last/2))
}

func (b *backoff) reset() { b.last = 0 }

// throttle limits a recurring log message to one a minute.
type throttle struct {
	mu   sync.Mutex // guards last
	last time.Time
}

func (t *throttle) allow() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.last) < time.Minute {
		return false
	}
	t.last = time.Now()
	return true
}

// sleep waits for d. It returns false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// quota bounds the concurrent uses of a resource by each peer, and by all strangers together. Admitted nodes
// are few and exempt from the second bound, so that strangers cannot crowd them out.
type quota struct {
	what               string
	perPeer, strangers int

	// mu guards held and heldStrangers.
	mu            sync.Mutex
	held          map[peer.ID]int
	heldStrangers int
}

func newQuota(what string, perPeer, strangers int) *quota {
	return &quota{what: what, perPeer: perPeer, strangers: strangers, held: map[peer.ID]int{}}
}

func (q *quota) take(id peer.ID, trusted bool) (release func(), err error) {
	stranger := 1
	if trusted {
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
