package serve

import (
	"errors"
	"io"
	"net"
	"net/http"
	"testing"
	"time"
)

func TestIdleConnectionsMakeRoom(t *testing.T) {
	c := newConnLimiter(2)
	arrive := func(states ...http.ConnState) net.Conn {
		conn, _ := net.Pipe()
		for _, state := range append([]http.ConnState{http.StateNew}, states...) {
			c.track(conn, state)
		}
		return conn
	}
	closed := func(conn net.Conn) bool { return errors.Is(conn.SetDeadline(time.Time{}), io.ErrClosedPipe) }
	busy, idle := arrive(http.StateActive), arrive(http.StateActive, http.StateIdle)
	second := arrive(http.StateActive)
	if closed(busy) || !closed(idle) || closed(second) {
		t.Error("the idle connection was not the one to go")
	}
	if !closed(arrive()) {
		t.Error("a connection got in past two busy ones")
	}
	c.track(busy, http.StateClosed)
	if closed(arrive()) {
		t.Error("a free place was not given out")
	}
}
