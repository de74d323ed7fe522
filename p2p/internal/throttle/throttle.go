// Package throttle limits the bandwidth of streams.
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
	// whole is the budget of which this one is a lane, or nil.
	whole *Budget
}

// NewBudget returns a budget of bytesPerSecond, or nil if that is not positive.
func NewBudget(bytesPerSecond int64) *Budget {
	if bytesPerSecond <= 0 {
		return nil
	}
	// Streams take turns in pieces of the burst size. Small pieces let each of
	// a hundred streams show its peer some progress every few seconds.
	return &Budget{limiter: rate.NewLimiter(rate.Limit(bytesPerSecond), int(min(max(bytesPerSecond/50, 512), 256<<10)))}
}

// laneBurst is what an idle lane lets through at once.
const laneBurst = 32 << 10

// Lane returns a budget of up to that share of b, whose streams do not queue
// behind those of b. What they use, b's streams go without.
func (b *Budget) Lane(share float64) *Budget {
	if b == nil {
		return nil
	}
	return &Budget{limiter: rate.NewLimiter(b.limiter.Limit()*rate.Limit(share), max(laneBurst, b.turn())), whole: b}
}

// turn is the most that a stream may take at a time.
func (b *Budget) turn() int {
	if b.whole != nil {
		return b.whole.turn()
	}
	return b.limiter.Burst()
}

// take waits until n bytes fit, or ctx ends.
func (b *Budget) take(ctx context.Context, n int) (waited bool) {
	if waited = !b.limiter.AllowN(time.Now(), n); waited && b.limiter.WaitN(ctx, n) != nil {
		return false
	}
	if b.whole != nil {
		b.whole.limiter.ReserveN(time.Now(), n)
	}
	return waited
}

// Wrap limits the reads and writes of s. Time spent waiting for a budget does
// not count against the stream's deadlines, which are there to judge the peer.
func Wrap(s network.Stream, read, write *Budget) network.Stream {
	if read == nil && write == nil {
		return s
	}
	t := &stream{Stream: s}
	t.in.init(read, s.SetReadDeadline)
	t.out.init(write, s.SetWriteDeadline)
	return t
}

type stream struct {
	network.Stream
	in, out direction
}

type direction struct {
	budget *Budget
	apply  func(time.Time) error
	ctx    context.Context
	abort  context.CancelFunc

	mu       sync.Mutex // guards deadline
	deadline time.Time
}

func (d *direction) init(budget *Budget, apply func(time.Time) error) {
	d.budget, d.apply = budget, apply
	d.ctx, d.abort = context.WithCancel(context.Background())
}

func (d *direction) setDeadline(t time.Time) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.deadline = t
	return d.apply(t)
}

// piece returns the part of p that may move in one turn.
func (d *direction) piece(p []byte) []byte {
	if d.budget == nil {
		return p
	}
	return p[:min(len(p), d.budget.turn())]
}

// pay waits until n bytes fit the budget, or the stream is ended; the next read
// or write reports the latter.
func (d *direction) pay(n int) {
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
	n, err := s.Stream.Read(s.in.piece(p))
	s.in.pay(n)
	return n, err
}

func (s *stream) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		piece := s.out.piece(p[written:])
		s.out.pay(len(piece))
		var n int
		n, err = s.Stream.Write(piece)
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

func (s *stream) abort() {
	s.in.abort()
	s.out.abort()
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
