package cache

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// maxRenewals bounds the questions that no caller waits for, and renewalTimeout each of them.
	maxRenewals    = 16
	renewalTimeout = 30 * time.Second
)

// Answers keeps for a short time what the network has said of things that can change. It keeps no errors. It is safe for
// concurrent use.
type Answers[K comparable, V any] struct {
	life     time.Duration
	asking   flights[question[K], V]
	renewals chan struct{} // a token for each that is under way

	mu    sync.Mutex // guards known and its answers
	known *simplelru.LRU[K, *answer[V]]
}

type question[K comparable] struct {
	key     K
	version uint64
}

type answer[V any] struct {
	value    V
	version  uint64
	asked    time.Time
	renewing bool
}

// age also counts the time that the machine has slept, which the monotonic clock may not.
func (a *answer[V]) age() time.Duration {
	return max(time.Since(a.asked), time.Since(a.asked.Round(0)))
}

// NewAnswers keeps up to most answers, each until life after its question was asked.
func NewAnswers[K comparable, V any](most int, life time.Duration) *Answers[K, V] {
	known, _ := simplelru.NewLRU[K, *answer[V]](max(most, 1), nil) // it fails only for a size below 1
	return &Answers[K, V]{life: life, known: known, renewals: make(chan struct{}, maxRenewals)}
}

// Get returns an answer that is young enough and was asked for under the same version, or else waits for ask, which
// callers share. Past half of an answer's life it asks again without waiting, so a key in steady use never waits.
func (a *Answers[K, V]) Get(ctx context.Context, key K, version uint64, ask func(context.Context) (V, error)) (V, error) {
	a.mu.Lock()
	old, ok := a.known.Get(key)
	if !ok || old.version != version || old.age() >= a.life {
		a.mu.Unlock()
		return a.ask(ctx, question[K]{key, version}, ask)
	}
	defer a.mu.Unlock()
	if old.age() >= a.life/2 && !old.renewing {
		select {
		case a.renewals <- struct{}{}:
			old.renewing = true
			go func() {
				ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), renewalTimeout)
				defer cancel()
				_, _ = a.ask(ctx, question[K]{key, version}, ask) // after an error the next caller asks
				<-a.renewals
			}()
		default:
		}
	}
	return old.value, nil
}

func (a *Answers[K, V]) ask(ctx context.Context, q question[K], ask func(context.Context) (V, error)) (V, error) {
	return a.asking.share(ctx, q, func(ctx context.Context) (V, error) {
		asked := time.Now()
		value, err := ask(ctx)
		a.mu.Lock()
		defer a.mu.Unlock()
		switch old, ok := a.known.Peek(q.key); {
		case ok && old.asked.After(asked), ctx.Err() != nil: // an answer may be cut short when its callers have left
		case err != nil:
			a.known.Remove(q.key)
		default:
			a.known.Add(q.key, &answer[V]{value: value, version: q.version, asked: asked})
		}
		return value, err
	})
}

// Forget makes the next Get ask.
func (a *Answers[K, V]) Forget(key K) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.known.Remove(key)
}
