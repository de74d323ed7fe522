package follow

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/node/internal/wait"
)

const (
	// catchUpTimeout bounds one round of asking for the chain's head and reaching it.
	catchUpTimeout = 15 * time.Second
	// The node also asks for the chain's head by itself, so that its health report can
	// say when the chain is out of reach. These are the pauses after a failure and a success.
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
	wanted wait.Wakeup
	// firstRound is closed when the node has caught up once, or has found the chain out
	// of reach. Before that its blob state may be long out of date.
	firstRound chan struct{}

	mu sync.Mutex // guards all below
	// last is the latest round that has ended, and next is the one that callers wait for.
	last, next *round
	caughtUp   bool
}

func newCatchUps() catchUps {
	return catchUps{
		wanted: wait.NewWakeup(), firstRound: make(chan struct{}),
		last: &round{err: errBehind}, next: &round{done: make(chan struct{})},
	}
}

// CatchUp waits until the node has applied all that was final on chain at since.
func (f *Follower) CatchUp(ctx context.Context, since time.Time) error {
	for {
		f.mu.Lock()
		last, next := f.last, f.next
		f.mu.Unlock()
		if last.started.After(since) {
			return last.err
		}
		f.wanted.Send()
		select {
		case <-next.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (f *Follower) serveCatchUps(ctx context.Context) {
	endFirstRound := sync.OnceFunc(func() { close(f.firstRound) })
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
			endFirstRound()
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

func (f *Follower) reachHead(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	head, err := f.config.Chain.Head(ctx)
	if err != nil {
		return err
	}
	if !f.reach(ctx, head) {
		return fmt.Errorf("%w: it is at checkpoint %d of %d", errBehind, f.View().Cursor.Checkpoint, head.Checkpoint)
	}
	return nil
}

// reach waits until the events up to cursor are applied. It returns false if ctx ends first.
func (f *Follower) reach(ctx context.Context, cursor chain.Cursor) bool {
	for v := f.View(); v.Cursor.Compare(cursor) < 0; v = f.View() {
		select {
		case <-v.replaced:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// AwaitCursor waits, for a limited time, until the node has applied the events up to a peer's cursor.
func (f *Follower) AwaitCursor(ctx context.Context, cursor chain.Cursor) error {
	if f.View().Cursor.Compare(cursor) < 0 && f.failure.Load() != nil {
		// The failure is not passed on: it may quote the peer's, and would grow with each round.
		return errors.New("it cannot follow the chain either; its health says why")
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	if !f.reach(ctx, cursor) {
		return errBehind
	}
	return nil
}

// Progress reports whether the node has caught up since it started, and what
// keeps it from following now.
func (f *Follower) Progress() (caughtUp bool, problem error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if failure := f.failure.Load(); failure != nil {
		return f.caughtUp, *failure
	}
	return f.caughtUp, f.last.err
}

// AwaitFirstCatchUp waits until the first catch-up has ended, so that background work does
// not act on old blob state. It returns false if ctx ends first.
func (f *Follower) AwaitFirstCatchUp(ctx context.Context) bool {
	select {
	case <-f.firstRound:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// AwaitEpoch catches up if a caller knows of a later epoch than the node does.
func (f *Follower) AwaitEpoch(ctx context.Context, since time.Time, epoch chain.Epoch) error {
	// The epoch of the events counts, not that of the state: until the node has applied
	// an epoch's start, it treats the registrations that end there as live.
	if f.View().Epoch >= epoch {
		return nil
	}
	if err := f.CatchUp(ctx, since); err != nil {
		return err
	}
	if v := f.View(); v.Epoch < min(epoch, v.State.Epoch) {
		return errBehind
	}
	return nil
}
