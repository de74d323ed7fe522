// Package throttle limits the bandwidth of streams. Start at [NewBudget] and [Wrap].
package throttle

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/time/rate"
)

// A Budget is a rate that many streams share. Nil means no limit.
type Budget struct {
	limiter *rate.Limiter
	parent  *Budget // set by Expedited: the budget that is charged too
}

// NewBudget returns a budget of bytesPerSecond, or nil if that is not positive.
func NewBudget(bytesPerSecond int64) *Budget {
	if bytesPerSecond <= 0 {
		return nil
	}
	// Streams take turns in steps of the burst size. With small steps, each of a hundred streams
	// still moves every few seconds, so its peer does not time out.
	return &Budget{limiter: rate.NewLimiter(rate.Limit(bytesPerSecond), int(min(max(bytesPerSecond/50, 512), 256<<10)))}
}

// expeditedBurst is how many bytes an idle expedited budget lets through at once.
const expeditedBurst = 32 << 10

// Expedited returns a budget of that fraction of b's rate, whose streams do not queue behind b's.
// The bytes that they move are charged to b as well, so the total stays within b's rate.
func (b *Budget) Expedited(fraction float64) *Budget {
	if b == nil {
		return nil
	}
	return &Budget{limiter: rate.NewLimiter(b.limiter.Limit()*rate.Limit(fraction), max(expeditedBurst, b.stepSize())), parent: b}
}

// stepSize is the most bytes that a stream may move at a time.
func (b *Budget) stepSize() int {
	if b.parent != nil {
		return b.parent.stepSize()
	}
	return b.limiter.Burst()
}

// take waits until n bytes fit, or ctx ends.
func (b *Budget) take(ctx context.Context, n int) (waited bool) {
	if waited = !b.limiter.AllowN(time.Now(), n); waited && b.limiter.WaitN(ctx, n) != nil {
		return false
	}
	if b.parent != nil {
		b.parent.limiter.ReserveN(time.Now(), n)
	}
	return waited
}

// Wrap limits the reads and writes of s. Time spent waiting for a budget extends the stream's
// deadlines, since those are meant to catch a slow peer, and the wait is not the peer's fault.
func Wrap(s network.Stream, read, write *Budget) network.Stream {
	if read == nil && write == nil {
		return s
	}
	ctx, abort := context.WithCancel(context.Background())
	return &stream{Stream: s, abort: abort,
		in:  direction{ctx: ctx, budget: read, apply: s.SetReadDeadline},
		out: direction{ctx: ctx, budget: write, apply: s.SetWriteDeadline}}
}

type stream struct {
	network.Stream
	in, out direction
	abort   context.CancelFunc // ends the waits of both directions
}

type direction struct {
	budget *Budget
	apply  func(time.Time) error // sets the deadline on the wrapped stream
	ctx    context.Context

	mu       sync.Mutex // guards deadline
	deadline time.Time
}

func (d *direction) setDeadline(t time.Time) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.deadline = t
	return d.apply(t)
}

// clip returns the start of p that may move in one step.
func (d *direction) clip(p []byte) []byte {
	if d.budget == nil {
		return p
	}
	return p[:min(len(p), d.budget.stepSize())]
}

// charge waits until n bytes fit the budget, and extends the deadline by that wait. If the stream
// ends meanwhile it just returns, and the next read or write reports the error.
func (d *direction) charge(n int) {
	if d.budget == nil || n == 0 {
		return
	}
	start := time.Now()
	if !d.budget.take(d.ctx, n) {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.deadline.After(start) {
		d.deadline = d.deadline.Add(time.Since(start))
		_ = d.apply(d.deadline) // fails only on a stream that has ended
	}
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(s.in.clip(p))
	s.in.charge(n)
	return n, err
}

func (s *stream) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		step := s.out.clip(p[written:])
		s.out.charge(len(step))
		var n int
		n, err = s.Stream.Write(step)
		written += n
	}
	return written, err
}

func (s *stream) SetReadDeadline(t time.Time) error  { return s.in.setDeadline(t) }
func (s *stream) SetWriteDeadline(t time.Time) error { return s.out.setDeadline(t) }

func (s *stream) SetDeadline(t time.Time) error {
	if err := s.in.setDeadline(t); err != nil {
		return err
	}
	return s.out.setDeadline(t)
}

func (s *stream) Close() error {
	defer s.abort()
	return s.Stream.Close()
}

func (s *stream) Reset() error {
	defer s.abort()
	return s.Stream.Reset()
}

func (s *stream) ResetWithError(code network.StreamErrorCode) error {
	defer s.abort()
	return s.Stream.ResetWithError(code)
}
