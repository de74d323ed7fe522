package local

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/engine"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

const (
	// maxPooled and maxPooledBytes bound what a pool has from one voter, so that none can crowd the others out.
	maxPooled, maxPooledBytes = 1024, 1 << 20
	// pooledFor is how long a transaction stays in a pool. Its sender has long given up by then.
	pooledFor = time.Minute
)

// pooled is a transaction that waits for an entry.
type pooled struct {
	tx    *rules.Transaction
	from  peer.ID
	added time.Time
	// ready says that the next entry would log it. It is false while its anchor is ahead of this replica.
	ready bool
	// outcome is set before done is closed.
	outcome rules.Outcome
	done    chan struct{}
}

// pool has the transactions that one of several voters would put into the next entry, and tells consensus when
// an entry is needed. It takes only what the rules would log, so that nobody can cause empty entries.
type pool struct {
	db   *ledgerdb.DB
	life context.Context
	// work holds a token while an entry is needed.
	work chan struct{}

	mu      sync.Mutex // guards waiting, each one's ready, and the sending on work
	waiting []*pooled  // oldest first
}

// add returns the pool's record of a transaction, and whether that is new. The record is done at once if the
// transaction has been executed, or would not be logged.
func (p *pool) add(from peer.ID, tx *rules.Transaction) (entry *pooled, isNew bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	count, size := 1, len(tx.Raw)
	for _, other := range p.waiting {
		if other.tx.Digest == tx.Digest {
			return other, false
		}
		if other.from == from {
			count, size = count+1, size+len(other.tx.Raw)
		}
	}
	entry = &pooled{tx: tx, from: from, added: time.Now(), done: make(chan struct{})}
	if count > maxPooled || size > maxPooledBytes {
		entry.finish(rules.Outcome{Err: fmt.Errorf("%w: this voter has too many transactions waiting; try again", chain.ErrUnavailable)})
		return entry, false
	}
	left := p.screen([]*pooled{entry})
	if p.waiting = append(p.waiting, left...); len(left) > 0 && entry.ready {
		p.signal()
	}
	return entry, len(left) > 0
}

func (e *pooled) finish(outcome rules.Outcome) {
	e.outcome = outcome
	close(e.done)
}

// screen finishes the entries that no longer wait, and returns the others.
func (p *pool) screen(entries []*pooled) (left []*pooled) {
	if len(entries) == 0 {
		return nil
	}
	transactions := make([]*rules.Transaction, len(entries))
	for i, e := range entries {
		transactions[i] = e.tx
	}
	outcomes, tip, err := p.db.Screen(transactions...)
	for i, e := range entries {
		switch {
		case err != nil:
			e.finish(rules.Outcome{Err: err})
		case !outcomes[i].Logged && e.tx.Anchor <= tip.Height():
			e.finish(outcomes[i])
		case time.Since(e.added) > pooledFor:
			e.finish(rules.Outcome{Err: fmt.Errorf("%w: the voters have decided no entry with this transaction", chain.ErrUnavailable)})
		default:
			e.ready, left = outcomes[i].Logged, append(left, e)
		}
	}
	return left
}

func (p *pool) signal() {
	select {
	case p.work <- struct{}{}:
	default:
	}
}

// update goes through the pool after the replica has moved, and leaves a token in work only if there is any.
func (p *pool) update() {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case <-p.work:
	default:
	}
	p.waiting = p.screen(p.waiting)
	if p.db.Tip().Due <= time.Now().UnixMilli() || slices.ContainsFunc(p.waiting, func(e *pooled) bool { return e.ready }) {
		p.signal()
	}
}

// run updates the pool after each entry and when the epoch timer is due.
func (p *pool) run() {
	for p.life.Err() == nil {
		tip := p.db.Tip()
		p.update()
		// The wall clock can jump, so look at it again at least once a minute.
		wait := time.Minute
		if due := tip.Due - time.Now().UnixMilli(); due >= 0 && due < wait.Milliseconds() {
			wait = time.Duration(due+1) * time.Millisecond
		} else if due < 0 {
			wait = time.Second
		}
		select {
		case <-tip.Superseded:
		case <-time.After(wait):
		case <-p.life.Done():
		}
	}
}

// oldest returns as many of the ready transactions as one entry can have.
func (p *pool) oldest() (transactions []*rules.Transaction) {
	p.mu.Lock()
	defer p.mu.Unlock()
	size := 0
	for _, e := range p.waiting {
		if !e.ready {
			continue
		}
		if size += len(e.tx.Raw); size > engine.MaxTransactionBytes || len(transactions) == maxBatch {
			break
		}
		transactions = append(transactions, e.tx)
	}
	return transactions
}
