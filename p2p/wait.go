package p2p

import (
	"context"
	"sync"
	"time"
)

// signal wakes the reader of ch, which has a buffer of one. It never blocks.
func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// sleep waits for d and reports whether ctx is still alive.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// A broadcast wakes everyone who waits for a condition that may have changed.
type broadcast struct {
	mu sync.Mutex // guards ch
	ch chan struct{}
}

// next returns a channel that the next notify closes.
func (b *broadcast) next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ch == nil {
		b.ch = make(chan struct{})
	}
	return b.ch
}

func (b *broadcast) notify() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ch != nil {
		close(b.ch)
		b.ch = nil
	}
}

// await waits until ok holds, ctx ends or giveUp closes, and reports whether ok holds.
func (b *broadcast) await(ctx context.Context, giveUp <-chan struct{}, ok func() bool) bool {
	for {
		changed := b.next()
		if ok() {
			return true
		}
		select {
		case <-changed:
		case <-giveUp:
			return ok()
		case <-ctx.Done():
			return ok()
		}
	}
}
