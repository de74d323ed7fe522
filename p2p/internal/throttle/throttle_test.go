package throttle

import (
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// sink takes any write until it is reset or its deadline passes.
type sink struct {
	network.Stream
	deadline time.Time
	reset    chan struct{}
}

func (s *sink) SetWriteDeadline(t time.Time) error { s.deadline = t; return nil }
func (s *sink) SetReadDeadline(time.Time) error    { return nil }
func (s *sink) Reset() error                       { close(s.reset); return nil }

func (s *sink) Write(p []byte) (int, error) {
	select {
	case <-s.reset:
		return 0, network.ErrReset
	default:
	}
	if time.Now().After(s.deadline) {
		return 0, os.ErrDeadlineExceeded
	}
	return len(p), nil
}

func TestWaitingForTheBudgetSparesTheDeadlineButNotAReset(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rate = 100_000
		s, start := Wrap(&sink{reset: make(chan struct{})}, nil, NewBudget(rate)), time.Now()
		_ = s.SetDeadline(start.Add(time.Second))
		if n, err := s.Write(make([]byte, 10*rate)); err != nil || n != 10*rate || time.Since(start).Round(time.Second) != 10*time.Second {
			t.Fatalf("wrote %d in %v: %v", n, time.Since(start), err)
		}
		start = time.Now()
		time.AfterFunc(time.Second/3, func() { _ = s.Reset() })
		if _, err := s.Write(make([]byte, 10*rate)); err == nil || time.Since(start) != time.Second/3 {
			t.Fatalf("ended after %v with %v", time.Since(start), err)
		}
	})
}

func TestAnExpeditedBudgetGoesFirstAndCountsAgainstItsParent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rate, crowd = 100_000, 100
		parent, start := NewBudget(rate), time.Now()
		expedited := parent.Expedited(0.5)
		write := func(budget *Budget, size int) time.Duration {
			s := Wrap(&sink{deadline: start.Add(time.Hour)}, nil, budget)
			if _, err := s.Write(make([]byte, size)); err != nil {
				t.Error(err)
			}
			return time.Since(start).Round(time.Second)
		}
		var bulk sync.WaitGroup
		for range crowd {
			bulk.Go(func() { write(parent, rate) })
		}
		synctest.Wait()
		if took := write(expedited, expeditedBurst); took != 0 {
			t.Errorf("a small message took %v", took)
		}
		if took := write(expedited, 10*rate); took != 20*time.Second {
			t.Errorf("ten seconds' worth took %v at half the rate", took)
		}
		if bulk.Wait(); time.Since(start).Round(time.Second) != (crowd+10)*time.Second {
			t.Errorf("everything took %v", time.Since(start))
		}
	})
}
