// Package census keeps a recent count of what is set aside, missing or about to
// expire, so that a health report need not walk all blobs. Start with [Taker].
package census

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/wait"
)

const (
	// A census is reused for reuseFactor times as long as it took. So it is fresh on a
	// small store, and callers cannot make a large one spend much time on counting.
	reuseFactor = 50
	// maxAge is how old the census gets while nobody asks for it.
	maxAge = 10 * time.Minute
	// freshWait is how long a health report waits for a fresh census.
	freshWait = 250 * time.Millisecond
	// manyBlobs is more than can be counted within freshWait, so no report waits for that.
	manyBlobs = 50_000
)

// Census is one count of the figures that take a walk over all blobs.
type Census struct {
	custody.Census
	// Unreadable counts the blobs that could not be read at their last attempt.
	Unreadable int64
	goodUntil  time.Time
	// replaced is closed when there is a newer census.
	replaced chan struct{}
}

// Taker keeps a recent census for health reports.
type Taker struct {
	custodian custodian.Custodian
	fork      func() error
	wanted    wait.Wakeup
	last      atomic.Pointer[Census]
}

// New returns a Taker. fork returns why the ledger is known to have a second history, or nil.
func New(c custodian.Custodian, fork func() error) *Taker {
	t := &Taker{custodian: c, fork: fork, wanted: wait.NewWakeup()}
	t.last.Store(&Census{replaced: make(chan struct{})})
	return t
}

// Recent returns a fresh census if one can be had soon, and the last one if not.
func (t *Taker) Recent() *Census {
	if last := t.last.Load(); time.Now().After(last.goodUntil) {
		t.wanted.Send()
		if usage, err := t.custodian.Store.Usage(); err == nil && usage.Blobs > manyBlobs {
			return last
		}
		select {
		case <-last.replaced:
		case <-time.After(freshWait):
		}
	}
	return t.last.Load()
}

// Run takes a census when one is wanted, until ctx ends.
func (t *Taker) Run(ctx context.Context) {
	failing := wait.Retry{Problem: "cannot count the stored blobs"}
	for {
		began := time.Now()
		next, err := t.take(ctx)
		reuse := reuseFactor * time.Since(began)
		if err != nil {
			reuse = max(reuse, failing.Failed(ctx, err))
		} else {
			next.goodUntil, next.replaced = time.Now().Add(reuse), make(chan struct{})
			close(t.last.Swap(next).replaced)
		}
		if !wait.Pause(ctx, reuse) {
			return
		}
		select {
		case <-t.wanted:
		case <-time.After(maxAge):
		case <-ctx.Done():
			return
		}
	}
}

func (t *Taker) take(ctx context.Context) (*Census, error) {
	c := &Census{Census: custody.Census{ForkSeen: t.fork() != nil}}
	for walk := (custody.Walk{Active: true}); walk.Active; {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if err := t.custodian.View(func(m *custody.Machine) error { return m.Count(&walk, &c.Census) }); err != nil {
			return nil, err
		}
	}
	return c, t.custodian.View(func(m *custody.Machine) (err error) { c.Unreadable, err = m.CountUnreadable(); return err })
}
