package boltfile

import (
	"runtime"
	"runtime/debug"
	"strings"
)

// Guard runs fn and returns ErrDamaged if bbolt panics in it, or if it faults
// on a mapped file. Other panics are bugs, and pass through.
func Guard(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if cause == nil {
			return
		}
		if _, fault := cause.(interface{ Addr() uintptr }); !fault && !raisedInBolt() {
			panic(cause)
		}
		err = Damagedf("%v", cause)
	}()
	return fn()
}

// raisedInBolt reports whether the panic in progress began in bbolt. It looks below the oldest
// panic on the stack, for the first frame that is not in the standard library.
func raisedInBolt() bool {
	var pcs [64]uintptr
	frames := runtime.CallersFrames(pcs[:runtime.Callers(0, pcs[:])])
	inBolt, searching := false, false
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		host, _, hasPath := strings.Cut(frame.Function, "/")
		switch {
		case frame.Function == "runtime.gopanic":
			searching = true
		case searching && hasPath && strings.Contains(host, "."):
			inBolt, searching = strings.HasPrefix(frame.Function, "go.etcd.io/bbolt"), false
		}
	}
	return inBolt
}
