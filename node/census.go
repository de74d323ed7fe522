package node

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/node/internal/custody"
)

const (
	// A census is used for censusReuse times as long as it took. So it is fresh on a
	// small store, and callers cannot make a large one spend much time on it.
	censusReuse = 50
	// censusRest is how old the census gets while nobody asks for it.
	censusRest = 10 * time.Minute
	// censusWait is how long a health report waits for a fresh census.
	censusWait = 250 * time.Millisecond
)

// census is one count of the figures that take a walk over all blobs.
type census struct {
	custody.Census
	unreadable int64
	goodUntil  time.Time
	// replaced is closed when there is a newer census.
	replaced chan struct{}
}

// censusTaker keeps a recent census for health reports.
type censusTaker struct {
	custodian custodian
	fork      func() error
	wanted    signal
	last      atomic.Pointer[census]
}

func newCensusTaker(c custodian, fork func() error) *censusTaker {
	t := &censusTaker{custodian: c, fork: fork, wanted: newSignal()}
	t.last.Store(&census{replaced: make(chan struct{})})
	return t
}

// recent returns a fresh census if one can be had soon, and the last one if not.
func (t *censusTaker) recent() *census {
	if last := t.last.Load(); time.Now().After(last.goodUntil) {
		t.wanted.send()
		select {
		case <-last.replaced:
		case <-time.After(censusWait):
		}
	}
	return t.last.Load()
}

func (t *censusTaker) run(ctx context.Context) {
	failing := trouble{what: "cannot count the stored blobs"}
	for {
		began := time.Now()
		next, err := t.take(ctx)
		reuse := censusReuse * time.Since(began)
		if err != nil {
			reuse = max(reuse, failing.note(ctx, err))
		} else {
			next.goodUntil, next.replaced = time.Now().Add(reuse), make(chan struct{})
			close(t.last.Swap(next).replaced)
		}
		if !pause(ctx, reuse) {
			return
		}
		select {
		case <-t.wanted:
		case <-time.After(censusRest):
		case <-ctx.Done():
			return
		}
	}
}

func (t *censusTaker) take(ctx context.Context) (*census, error) {
	c := &census{Census: custody.Census{ForkSeen: t.fork() != nil}}
	for walk := (custody.Walk{Active: true}); walk.Active; {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if err := t.custodian.view(func(m *custody.Machine) error { return m.Count(&walk, &c.Census) }); err != nil {
			return nil, err
		}
	}
	return c, t.custodian.view(func(m *custody.Machine) (err error) { c.unreadable, err = m.CountUnreadable(); return err })
}
