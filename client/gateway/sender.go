package gateway

import (
	"io"
	"net/http"
	"time"

	"github.com/walrusd/walrusd/internal/spill"
)

const (
	// chunkSize is the memory that a slow caller can hold, and what it must move
	// within gateway.stall.
	chunkSize = 64 << 10

	// A caller is slow once the reply has waited for it for longer than
	// slowAllowance, and than the bytes so far would take at fastRate a second.
	slowAllowance = 100 * time.Millisecond
	fastRate      = 32 << 20

	// crowdedDivisor shortens the stall allowed to a caller that others wait for,
	// when there is no room to park its reply.
	crowdedDivisor = 12
)

// sender writes a blob to the caller. If the caller is slow while others wait
// for the read's memory, it parks the rest in a temporary file, so that the read
// can end. Nothing is sent before the first byte, so until then an error can be.
type sender struct {
	*gateway
	w     http.ResponseWriter
	begin func()
	turn  turn
	// left counts the bytes that have been neither sent nor given parking space.
	left int64

	chunk []byte
	// flight has the outcome of the chunk being sent, and is nil if there is none.
	flight  chan error
	started bool
	broken  error
	// debt is the time waited for the caller, less what its bytes were worth.
	debt   time.Duration
	parked *spill.Buffer
	space  int64
}

func (s *sender) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if s.flight != nil && s.parked == nil {
			s.awaitOrPark()
		}
		if s.broken != nil {
			return 0, s.broken
		}
		if s.parked != nil {
			if _, err := s.parked.Write(rest); err != nil {
				return 0, err
			}
			break
		}
		// The copy lets the read end while this chunk is still on its way.
		s.chunk = append(s.chunk[:0], rest[:min(len(rest), chunkSize)]...)
		rest, s.left = rest[len(s.chunk):], s.left-int64(len(s.chunk))
		s.launch()
	}
	return len(p), nil
}

func (s *sender) launch() {
	s.begin()
	s.started, s.flight = true, make(chan error, 1)
	s.allowWrite(s.w)
	go func(flight chan<- error, chunk []byte) {
		_, err := s.w.Write(chunk)
		flight <- err
	}(s.flight, s.chunk)
}

func (s *sender) awaitOrPark() {
	since := time.Now()
	check := time.NewTimer(max(slowAllowance-s.debt, 0))
	defer check.Stop()
	for {
		select {
		case s.broken = <-s.flight:
			s.flight, s.debt = nil, max(s.debt+time.Since(since)-chunkSize*time.Second/fastRate, 0)
			return
		case <-check.C:
			if s.turn.wanted() && s.load.parking.TryAcquire(s.left) {
				s.parked, s.space, s.left = spill.NewBuffer(s.config.TempDir, 0), s.left, 0
				return
			}
			if s.turn.wanted() && time.Since(since) > s.stall/crowdedDivisor {
				_ = http.NewResponseController(s.w).SetWriteDeadline(time.Now())
			}
			check.Reset(slowAllowance)
		}
	}
}

func (s *sender) land() {
	if s.flight != nil {
		s.broken, s.flight = <-s.flight, nil
	}
}

// finish sends what is left, after a read that ended with err.
func (s *sender) finish(r *http.Request, err error) error {
	if err != nil && !s.started {
		return err
	}
	s.begin()
	s.land()
	if s.parked != nil {
		rest := io.NewSectionReader(s.parked, 0, s.parked.Size())
		s.chunk = make([]byte, chunkSize)
		for sent := int64(0); sent < rest.Size() && err == nil && s.broken == nil; sent += int64(len(s.chunk)) {
			s.chunk = s.chunk[:min(chunkSize, rest.Size()-sent)]
			if _, err = io.ReadFull(rest, s.chunk); err == nil {
				s.launch()
				s.land()
			}
		}
	}
	if err != nil && s.broken == nil && r.Context().Err() == nil {
		log.Warnf("the reply for %q broke off: %v", r.URL.Path, err)
	}
	// After a failure the reply is short of its Content-Length, so the server
	// drops the connection and the caller cannot take it for whole.
	return nil
}

func (s *sender) close() {
	s.land()
	if s.parked != nil {
		_ = s.parked.Close()
		s.load.parking.Release(s.space)
	}
}
