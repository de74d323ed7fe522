package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
)

const (
	// catchUpTimeout bounds one round of asking for the chain's head and reaching it.
	catchUpTimeout = 15 * time.Second
	// The head is also asked for unprompted, so that health can tell of a chain
	// that is away: often while that is so, and now and then otherwise.
	probeFailing, probeWell = time.Second, 30 * time.Second
)

var errBehind = errors.New("this node is still catching up with the chain")

// round is one catch-up. Its fields are set before done is closed.
type round struct {
	started time.Time
	err     error
	done    chan struct{}
}

// catchUps lets any number of requests share one question to the chain.
type catchUps struct {
	wanted signal
	// settled is closed when the node has caught up once, or cannot tell whether
	// it has. Before that its blob state may be long out of date.
	settled chan struct{}

	mu sync.Mutex // guards all below
	// last has ended, and next has not.
	last, next *round
	caughtUp   bool
}

func newCatchUps() catchUps {
	return catchUps{
		wanted: newSignal(), settled: make(chan struct{}),
		last: &round{err: errBehind}, next: &round{done: make(chan struct{})},
	}
}

// catchUp waits until the node has applied all that was final on chain at since.
func (f *follower) catchUp(ctx context.Context, since time.Time) error {
	for {
		f.mu.Lock()
		last, next := f.last, f.next
		f.mu.Unlock()
		if last.started.After(since) {
			return last.err
		}
		f.wanted.send()
		select {
		case <-next.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (f *follower) serveCatchUps(ctx context.Context) {
	settle := sync.OnceFunc(func() { close(f.settled) })
	for {
		started := time.Now()
		err := f.reachHead(ctx)
		f.mu.Lock()
		r := f.next
		r.started, r.err = started, err
		f.last, f.next, f.caughtUp = r, &round{done: make(chan struct{})}, f.caughtUp || err == nil
		f.mu.Unlock()
		close(r.done)
		if !errors.Is(err, errBehind) {
			settle()
		}

		probe := probeWell
		if err != nil {
			probe = probeFailing
		}
		select {
		case <-f.wanted:
		case <-time.After(probe):
		case <-ctx.Done():
			return
		}
	}
}

func (f *follower) reachHead(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	head, err := f.plane.follower.Head(ctx)
	if err != nil {
		return err
	}
	if f.await(ctx, func(v *view) bool { return v.cursor.Compare(head) >= 0 }) != nil {
		return fmt.Errorf("%w: it is at checkpoint %d of %d", errBehind, f.view().cursor.Checkpoint, head.Checkpoint)
	}
	return nil
}

// standing reports whether the node has caught up since it started, and what
// keeps it from following now.
func (f *follower) standing() (caughtUp bool, problem error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if failure := f.failure.Load(); failure != nil {
		return f.caughtUp, *failure
	}
	return f.caughtUp, f.last.err
}

// awaitSettled reports whether the blob state became fit to act on before ctx ended.
func (f *follower) awaitSettled(ctx context.Context) bool {
	select {
	case <-f.settled:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// awaitEpoch catches up if a caller knows of a later epoch than the node does.
func (f *follower) awaitEpoch(ctx context.Context, since time.Time, epoch chain.Epoch) error {
	// It goes by the events: until the node has applied the start of an epoch, it
	// takes registrations for live that the start ends.
	if f.view().epoch >= epoch {
		return nil
	}
	if err := f.catchUp(ctx, since); err != nil {
		return err
	}
	if v := f.view(); v.epoch < min(epoch, v.state.Epoch) {
		return errBehind
	}
	return nil
}
