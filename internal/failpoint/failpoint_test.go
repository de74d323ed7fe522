package failpoint

import (
	"errors"
	"testing"
)

func TestOnlyTheArmedPointFails(t *testing.T) {
	errFirst, errSecond := errors.New("first"), errors.New("second")
	want := func(scope string, name Name, target error) {
		t.Helper()
		if err := Hit(scope, name); !errors.Is(err, target) {
			t.Errorf("Hit(%q, %q) = %v, want %v", scope, name, err, target)
		}
	}
	disarmFirst := Arm("a", "sync", Nth(2, errFirst))
	want("b", "sync", nil)
	want("a", "write", nil)
	want("a", "sync", nil)
	want("a", "sync", errFirst)
	want("a", "sync", nil)

	disarmSecond := Arm("a", "sync", func() error { return errSecond })
	disarmFirst()
	want("a", "sync", errSecond)
	disarmSecond()
	disarmSecond()
	want("a", "sync", nil)
	if n := armed.Load(); n != 0 {
		t.Errorf("%d points count as armed", n)
	}
}
