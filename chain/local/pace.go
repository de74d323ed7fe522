package local

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

// backoff paces retries, with waits that double up to limit.
type backoff struct{ limit, last time.Duration }

// sleep reports whether it slept to the end.
func (b *backoff) sleep(ctx context.Context) bool {
	b.last = min(max(2*b.last, 50*time.Millisecond), b.limit)
	return sleep(ctx, b.last/2+rand.N(b.last/2))
}

func (b *backoff) reset() { b.last = 0 }

// throttle lets a recurring complaint into the log once a minute.
type throttle struct {
	mu   sync.Mutex // guards last
	last time.Time
}

func (t *throttle) pass() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.last) < time.Minute {
		return false
	}
	t.last = time.Now()
	return true
}

// sleep reports whether it slept to the end.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
