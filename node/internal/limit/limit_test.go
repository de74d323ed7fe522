package limit

import (
	"context"
	"errors"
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
			priority.Yield(context.Background(), time.Minute)
			return time.Since(began)
		}
		idle := waited()
		time.AfterFunc(90*time.Second, priority.Enter())
		if first, second := waited(), waited(); idle != 0 || first != time.Minute || second != 30*time.Second {
			t.Fatalf("waited %v when idle, then %v and %v", idle, first, second)
		}
	})
}
