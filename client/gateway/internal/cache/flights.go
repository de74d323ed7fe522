package cache

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"
)

// flights lets callers share one run of some work. Unlike singleflight, it cancels the work when the last caller has
// left, and only then. The zero value is ready to use.
type flights[K comparable, V any] struct {
	mu      sync.Mutex // guards running, and each flight's callers
	running map[K]*flight[V]
}

type flight[V any] struct {
	callers int
	cancel  context.CancelFunc
	// value and err are set before done is closed.
	done  chan struct{}
	value V
	err   error
}

func (s *flights[K, V]) share(ctx context.Context, key K, work func(context.Context) (V, error)) (value V, err error) {
	s.mu.Lock()
	f := s.running[key]
	if f == nil {
		f = s.start(ctx, key, work)
	}
	f.callers++
	s.mu.Unlock()
	select {
	case <-f.done:
		value, err = f.value, f.err
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.callers--; f.callers == 0 {
		f.cancel()
		s.unlist(key, f)
	}
	return value, err
}

func (s *flights[K, V]) start(ctx context.Context, key K, work func(context.Context) (V, error)) *flight[V] {
	f := &flight[V]{done: make(chan struct{})}
	ctx, f.cancel = context.WithCancel(context.WithoutCancel(ctx))
	if s.running == nil {
		s.running = map[K]*flight[V]{}
	}
	s.running[key] = f
	go func() {
		defer close(f.done)
		f.err = guarded(func() (err error) {
			f.value, err = work(ctx)
			return err
		})
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unlist(key, f)
	}()
	return f
}

func (s *flights[K, V]) unlist(key K, f *flight[V]) {
	if s.running[key] == f {
		delete(s.running, key)
	}
}

// guarded turns a panic into an error. net/http would do as much for work in a request's own goroutine.
func guarded(work func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	return work()
}
