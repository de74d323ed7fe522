package serve

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
)

const (
	maxConnections = 1024
	maxHeaderBytes = 16 << 10
	headerTimeout  = 10 * time.Second
	// exchangeTimeout bounds a request and its reply. The gateway renews it while
	// a blob moves.
	exchangeTimeout = 30 * time.Second
	idleTimeout     = time.Minute
	// stopGrace is how long requests may go on after the signal to stop.
	stopGrace = 5 * time.Second
)

// NewRegistry returns a registry with the metrics of the process.
func NewRegistry() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

// Start serves until stop is called. If serving ends by itself, failed is told why.
func Start(listener net.Listener, handler http.Handler, failed func(error)) (stop func()) {
	server := &http.Server{
		Handler: handler, MaxHeaderBytes: maxHeaderBytes, ConnState: newConnLimiter(maxConnections).track,
		ReadHeaderTimeout: headerTimeout, ReadTimeout: exchangeTimeout, WriteTimeout: exchangeTimeout, IdleTimeout: idleTimeout,
	}
	listeners := []net.Listener{listener}
	if both, ok := listener.(loopbacks); ok {
		listeners = []net.Listener{both.Listener, both.ipv6}
	}
	for _, listener := range listeners {
		go func() {
			if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				failed(fmt.Errorf("the HTTP server has stopped: %w", err))
			}
		}()
	}
	return sync.OnceFunc(func() {
		ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			_ = server.Close()
		}
	})
}

// connLimiter bounds the open connections. At the limit it closes the one that has been idle longest, so
// that idle callers cannot lock others out.
type connLimiter struct {
	limit int

	mu   sync.Mutex                 // guards open and idle
	open map[net.Conn]*list.Element // each one's element of idle, or nil while it serves a request
	idle list.List
}

func newConnLimiter(limit int) *connLimiter {
	return &connLimiter{limit: limit, open: map[net.Conn]*list.Element{}}
}

func (c *connLimiter) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	place, known := c.open[conn]
	if !known && state != http.StateNew {
		return
	}
	if place != nil {
		c.idle.Remove(place)
	}
	switch state {
	case http.StateNew, http.StateIdle:
		c.open[conn] = c.idle.PushBack(conn)
	case http.StateActive:
		c.open[conn] = nil
	default:
		delete(c.open, conn)
	}
	if len(c.open) > c.limit {
		oldest := c.idle.Remove(c.idle.Front()).(net.Conn)
		delete(c.open, oldest)
		_ = oldest.Close()
	}
}
