package limit

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyABorrowerStuckOnItsPeerIsDroppedAndOnlyForAWaiter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := NewBudget(10, time.Second)
		working, _ := budget.Borrow(t.Context(), 5, 0, func() { t.Error("a borrower at work was dropped") })
		defer working.Release()
		dropped := make(chan struct{})
		stuck, _ := budget.Borrow(t.Context(), 5, 0, func() { close(dropped) })
		go func() {
			_ = stuck.OnPeer(func() error { <-dropped; return nil })
			stuck.Release()
		}()

		select {
		case <-dropped:
			t.Fatal("a borrower was dropped while nobody waited")
		case <-time.After(time.Hour):
		}
		if _, err := budget.Borrow(t.Context(), 5, time.Minute, nil); err != nil {
			t.Fatal(err)
		}
		if _, err := budget.Borrow(t.Context(), 1, time.Minute, nil); !errors.Is(err, ErrBusy) {
			t.Fatalf("an exhausted budget gave %v", err)
		}
	})
}

func TestAGateTurnsCallersAwayAfterItsWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, nothing := NewGate(1, time.Second), func() error { return nil }
		if err := gate.Do(t.Context(), func() error { return gate.Do(t.Context(), nothing) }); !errors.Is(err, ErrBusy) {
			t.Fatalf("a full gate gave %v", err)
		}
		if err := gate.Do(t.Context(), nothing); err != nil {
			t.Fatal(err)
		}
	})
}

func TestBackgroundWorkWaitsForUsersButNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var priority Priority
		waited := func() time.Duration {
			began := time.Now()
			priority.Yield(context.Background(), 50<<20)
			return time.Since(began)
		}
		idle := waited()
		time.AfterFunc(1500*time.Millisecond, priority.Enter())
		if first, second := waited(), waited(); idle != 0 || first != time.Second || second != 500*time.Millisecond {
			t.Fatalf("waited %v when idle, then %v and %v", idle, first, second)
		}
	})
}

func TestACallerWithManyRequestsTakesOnePlaceInTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const wait = 10 * time.Second
		var turns Turns[string]
		gate := NewGate(1, wait)
		ask := func(caller string) error {
			return turns.Do(t.Context(), caller, wait, func(time.Duration) error {
				return gate.Do(t.Context(), func() error { time.Sleep(time.Second); return nil })
			})
		}
		var greedy sync.WaitGroup
		var refused atomic.Int32
		for range 100 {
			greedy.Go(func() {
				if errors.Is(ask("greedy"), ErrBusy) {
					refused.Add(1)
				}
			})
		}
		synctest.Wait()
		began := time.Now()
		if err := ask("modest"); err != nil || time.Since(began) != 2*time.Second {
			t.Errorf("the other caller got %v after %v", err, time.Since(began))
		}
		if greedy.Wait(); refused.Load() < 80 || len(turns.lines) > 0 {
			t.Errorf("%d requests were refused, and %d lines are left", refused.Load(), len(turns.lines))
		}
	})
}
