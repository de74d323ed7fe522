package node

import (
	"context"
	"time"
)

// signal wakes a goroutine. Signals that it has not taken merge into one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// pause waits for d, and reports whether ctx is still live.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// trouble logs a failure that repeats, without filling the log. One goroutine uses it.
type trouble struct {
	what   string
	count  int
	logged time.Time
}

// note logs err unless it has lately, and returns how long to wait before the next try.
func (t *trouble) note(ctx context.Context, err error) time.Duration {
	const quiet, firstWait, longestWait = 5 * time.Minute, 250 * time.Millisecond, 5 * time.Second
	if ctx.Err() == nil && time.Since(t.logged) > quiet {
		log.Warnf("%s, and will keep trying: %v", t.what, err)
		t.logged = time.Now()
	}
	t.count++
	return min(firstWait*time.Duration(t.count), longestWait)
}

func (t *trouble) over() { t.count = 0 }
