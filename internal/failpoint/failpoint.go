// Package failpoint lets tests make named steps of production code fail, stall or kill the process.
// Production code calls [Hit], and tests call [Arm]. Points are armed per scope, such as a data
// directory, so parallel tests do not affect each other. While nothing is armed, Hit is one atomic
// load.
package failpoint

import (
	"sync"
	"sync/atomic"
)

// Name identifies a step that can fail.
type Name string

type point struct {
	scope string
	name  Name
}

var (
	armed   atomic.Int64 // the number of entries in actions
	actions sync.Map     // point → *func() error
)

// Hit runs the action armed for the point, if any, and returns its error.
func Hit(scope string, name Name) error {
	if armed.Load() == 0 {
		return nil
	}
	if action, ok := actions.Load(point{scope, name}); ok {
		return (*action.(*func() error))()
	}
	return nil
}

// Arm makes every Hit of the point run action, in place of any earlier one,
// until disarm is called. The action may run on several goroutines at once.
func Arm(scope string, name Name, action func() error) (disarm func()) {
	p := point{scope, name}
	if _, replaced := actions.Swap(p, &action); !replaced {
		armed.Add(1)
	}
	return func() {
		if actions.CompareAndDelete(p, &action) {
			armed.Add(-1)
		}
	}
}

// Nth returns an action that fails with err on its nth run, counting from 1,
// and succeeds on all others.
func Nth(n int, err error) func() error {
	var runs atomic.Int64
	return func() error {
		if runs.Add(1) == int64(n) {
			return err
		}
		return nil
	}
}
