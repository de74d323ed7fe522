// Package limit shares a node's memory and processors among its callers.
package limit

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// ErrBusy means that a caller waited its limit and got nothing.
var ErrBusy = errors.New("busy")

// Budget lends out bytes of memory. A borrower that is stuck on its peer cannot
// keep them from others: while someone waits, the longest stuck is dropped.
type Budget struct {
	size       int64
	free       *semaphore.Weighted
	stallLimit time.Duration

	mu sync.Mutex // guards stuck
	// stuck has the leases that wait for their peer, and since when.
	stuck map[*Lease]time.Time
}

// NewBudget returns a budget of size bytes. A borrower may be dropped once it
// has waited for its peer for longer than stallLimit.
func NewBudget(size int64, stallLimit time.Duration) *Budget {
	return &Budget{size: size, free: semaphore.NewWeighted(size), stallLimit: stallLimit, stuck: map[*Lease]time.Time{}}
}

// Lease is borrowed memory.
type Lease struct {
	budget *Budget
	bytes  int64
	drop   func()
}

// Borrow waits up to wait for bytes; more than the whole budget counts as all
// of it. drop must make the borrower release the lease soon.
func (b *Budget) Borrow(ctx context.Context, bytes int64, wait time.Duration, drop func()) (*Lease, error) {
	lease := &Lease{budget: b, bytes: min(bytes, b.size), drop: drop}
	if b.free.TryAcquire(lease.bytes) {
		return lease, nil
	}
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	go b.evictUntil(waiting, lease.bytes)
	if b.free.Acquire(waiting, lease.bytes) != nil {
		return nil, busy(ctx)
	}
	return lease, nil
}

func busy(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return ErrBusy
}

func (b *Budget) evictUntil(ctx context.Context, bytes int64) {
	ticker := time.NewTicker(b.stallLimit / 4)
	defer ticker.Stop()
	for {
		for freed := int64(0); freed < bytes && ctx.Err() == nil; {
			victim := b.longestStuck()
			if victim == nil {
				break
			}
			victim.drop()
			freed += victim.bytes
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (b *Budget) longestStuck() (victim *Lease) {
	b.mu.Lock()
	defer b.mu.Unlock()
	oldest := time.Now().Add(-b.stallLimit)
	for lease, since := range b.stuck {
		if since.Before(oldest) {
			victim, oldest = lease, since
		}
	}
	delete(b.stuck, victim)
	return victim
}

// OnPeer runs io, which waits for the peer. Only meanwhile can the lease be dropped.
func (l *Lease) OnPeer(io func() error) error {
	b := l.budget
	b.mu.Lock()
	b.stuck[l] = time.Now()
	b.mu.Unlock()
	defer func() {
		b.mu.Lock()
		delete(b.stuck, l)
		b.mu.Unlock()
	}()
	return io()
}

// Moved says, during OnPeer, that the peer has taken or sent a step of the bytes. Its stall begins anew.
func (l *Lease) Moved() {
	b := l.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, waits := b.stuck[l]; waits {
		b.stuck[l] = time.Now()
	}
}

// Release gives the memory back. Call it once.
func (l *Lease) Release() { l.budget.free.Release(l.bytes) }
