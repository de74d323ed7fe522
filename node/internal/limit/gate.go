package limit

import (
	"context"
	"sync"
	"time"
)

// Gate lets a few callers compute at a time.
type Gate struct {
	slots chan struct{}
	wait  time.Duration
}

// NewGate returns a gate for width callers, before which others wait up to wait.
func NewGate(width int, wait time.Duration) *Gate {
	return &Gate{slots: make(chan struct{}, width), wait: wait}
}

// Do runs work once there is room, or fails with ErrBusy.
func (g *Gate) Do(ctx context.Context, work func() error) error {
	select {
	case g.slots <- struct{}{}:
		defer func() { <-g.slots }()
		return work()
	case <-ctx.Done():
	case <-time.After(g.wait):
	}
	return busy(ctx)
}

// Priority lets users' requests go ahead of background work. The zero value is
// ready to use.
type Priority struct {
	mu     sync.Mutex // guards all below
	active int
	// idle is closed when active falls to zero.
	idle chan struct{}
}

// Enter marks a user's request as under way until leave is called.
func (p *Priority) Enter() (leave func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.active++; p.active == 1 {
		p.idle = make(chan struct{})
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.active--; p.active == 0 {
			close(p.idle)
		}
	}
}

// yieldPerMiB lets a node that is always in use still heal, at up to 50 MiB/s.
const yieldPerMiB = 20 * time.Millisecond

// Yield makes background work that is about to move some bytes wait until no
// user's request is under way, but no longer than yieldPerMiB for each MiB.
func (p *Priority) Yield(ctx context.Context, bytes int) {
	p.mu.Lock()
	active, idle := p.active, p.idle
	p.mu.Unlock()
	if active > 0 {
		select {
		case <-idle:
		case <-ctx.Done():
		case <-time.After(yieldPerMiB * time.Duration(bytes) >> 20):
		}
	}
}
