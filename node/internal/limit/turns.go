package limit

import (
	"context"
	"sync"
	"time"
)

// Turns lets each caller into a section with one request at a time. Put before
// a queue, it gives every caller one place there, however many requests it
// makes. The zero value is ready to use.
type Turns[Caller comparable] struct {
	mu    sync.Mutex // guards lines and their lengths
	lines map[Caller]*line
}

type line struct {
	gate   *Gate
	length int
}

// Do runs work once the caller's earlier requests are through, or fails with
// ErrBusy after wait. work is told how much of wait is left.
func (t *Turns[Caller]) Do(ctx context.Context, caller Caller, wait time.Duration, work func(left time.Duration) error) error {
	t.mu.Lock()
	l := t.lines[caller]
	if l == nil {
		if t.lines == nil {
			t.lines = map[Caller]*line{}
		}
		l = &line{gate: NewGate(1, wait)}
		t.lines[caller] = l
	}
	l.length++
	t.mu.Unlock()
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if l.length--; l.length == 0 {
			delete(t.lines, caller)
		}
	}()
	began := time.Now()
	return l.gate.Do(ctx, func() error { return work(wait - time.Since(began)) })
}
