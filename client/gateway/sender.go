package gateway

import (
	"cmp"
	"io"
	"net/http"
	"time"

	"github.com/walrusd/walrusd/internal/spill"
)

const (
	// chunkSize is the memory that a slow caller can tie up, and the bytes it must move in stallTimeout.
	chunkSize = 64 << 10

	// A caller is slow once its reply is more than slowAllowance behind a pace of fastRate bytes a second.
	slowAllowance = 100 * time.Millisecond
	fastRate      = 32 << 20

	// contendedDivisor divides stallTimeout for a slow caller whose memory other requests wait for,
	// when there is no room to spill its reply.
	contendedDivisor = 12
)

// sender writes a blob to the caller. If the caller is slow while other requests wait for the read's memory,
// it spills the rest to a temporary file, so that the read can end. begin sends the headers only with the
// first chunk, so a read that fails before then still gets an error reply. It is called once, with that chunk,
// which is all of the bytes or at least sniffSize.
type sender struct {
	*gateway
	w     http.ResponseWriter
	begin func(head []byte)
	// grant is the memory that the read has at the moment.
	grant *grant
	// leave gives back the request's place among the reads.
	leave func()
	// left counts the bytes that have been neither sent nor given room in the temporary file.
	left int64

	chunk []byte
	// sending delivers the outcome of the chunk being sent, and is nil if there is none.
	sending chan error
	started bool
	broken  error
	// lag is the time spent waiting for the caller, less what its bytes would take at fastRate.
	lag     time.Duration
	spilled *spill.Buffer
	space   int64
}

func (s *sender) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if s.sending != nil && s.spilled == nil {
			s.awaitOrSpill()
		}
		if s.broken != nil {
			return 0, s.broken
		}
		if s.spilled != nil {
			if _, err := s.spilled.Write(rest); err != nil {
				return 0, err
			}
			break
		}
		if s.grant.pool == nil && (s.started || len(s.chunk) == 0 && (len(rest) >= sniffSize || int64(len(rest)) >= s.left)) {
			if s.sendNow(rest); s.broken != nil {
				return 0, s.broken
			}
			break
		}
		// The copy lets the read end while this chunk is still on its way.
		if s.started {
			s.chunk = s.chunk[:0]
		}
		n := min(len(rest), chunkSize-len(s.chunk))
		s.chunk, rest, s.left = append(s.chunk, rest[:n]...), rest[n:], s.left-int64(n)
		if s.started || len(s.chunk) >= sniffSize || s.left <= 0 {
			s.startChunk()
		}
	}
	return len(p), nil
}

// sendNow sends bytes for which no memory is held, such as the cache's, so there is no need to copy or spill them.
// It gives up the request's place too, or slow callers that cost nothing could take all places.
func (s *sender) sendNow(p []byte) {
	if s.leave(); !s.started {
		s.begin(p)
	}
	s.started, s.left = true, s.left-int64(len(p))
	chunks := time.Duration((len(p) + chunkSize - 1) / chunkSize)
	_ = http.NewResponseController(s.w).SetWriteDeadline(time.Now().Add(chunks * s.stallTimeout))
	_, s.broken = s.w.Write(p)
}

func (s *sender) startChunk() {
	if !s.started {
		s.begin(s.chunk)
	}
	s.started, s.sending = true, make(chan error, 1)
	s.extendWriteDeadline(s.w)
	go func(sending chan<- error, chunk []byte) {
		// A ResponseWriter may abort the reply by a panic, which net/http recovers only in the handler's own goroutine.
		defer func() {
			if aborted := recover(); aborted == http.ErrAbortHandler { //nolint:errorlint // net/http compares it so
				sending <- http.ErrAbortHandler
			} else if aborted != nil {
				panic(aborted)
			}
		}()
		_, err := s.w.Write(chunk)
		sending <- err
	}(s.sending, s.chunk)
}

func (s *sender) awaitOrSpill() {
	since := time.Now()
	check := time.NewTimer(max(slowAllowance-s.lag, 0))
	defer check.Stop()
	for {
		select {
		case s.broken = <-s.sending:
			s.sending, s.lag = nil, max(s.lag+time.Since(since)-chunkSize*time.Second/fastRate, 0)
			return
		case <-check.C:
			if s.grant.contended() && s.load.spillSpace.TryAcquire(s.left) {
				s.spilled, s.space, s.left = spill.NewBuffer(s.config.TempDir, 0), s.left, 0
				return
			}
			if s.grant.contended() && time.Since(since) > s.stallTimeout/contendedDivisor {
				_ = http.NewResponseController(s.w).SetWriteDeadline(time.Now())
			}
			check.Reset(slowAllowance)
		}
	}
}

func (s *sender) awaitChunk() {
	if s.sending != nil {
		s.broken, s.sending = <-s.sending, nil
	}
}

// finish sends what is left, after a read that ended with err.
func (s *sender) finish(r *http.Request, err error) error {
	if !s.started {
		if err == nil {
			s.begin(nil)
		}
		return err
	}
	s.awaitChunk()
	if s.spilled != nil {
		rest := io.NewSectionReader(s.spilled, 0, s.spilled.Size())
		s.chunk = make([]byte, chunkSize)
		for sent := int64(0); sent < rest.Size() && err == nil && s.broken == nil; sent += int64(len(s.chunk)) {
			s.chunk = s.chunk[:min(chunkSize, rest.Size()-sent)]
			if _, err = io.ReadFull(rest, s.chunk); err == nil {
				s.startChunk()
				s.awaitChunk()
			}
		}
	}
	if err != nil && s.broken == nil && r.Context().Err() == nil {
		log.Warnf("the reply for %q broke off: %v", r.URL.Path, err)
	}
	s.broken = cmp.Or(s.broken, err)
	// After a failure the reply is short of its Content-Length, so the server
	// drops the connection and the caller cannot take it for whole.
	return nil
}

func (s *sender) close() {
	s.awaitChunk()
	if s.spilled != nil {
		_ = s.spilled.Close()
		s.load.spillSpace.Release(s.space)
	}
}
