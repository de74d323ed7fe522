package gateway

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"golang.org/x/sync/semaphore"
)

// dial sends the start of a request on a connection with little room for the reply.
func (s site) dial(format string, args ...any) *net.TCPConn {
	conn := must(net.Dial("tcp", s.server.Listener.Addr().String())).(*net.TCPConn)
	s.t.Cleanup(func() { _ = conn.Close() })
	_ = errors.Join(conn.SetReadBuffer(256<<10), conn.SetDeadline(time.Now().Add(2*time.Minute)))
	must(fmt.Fprintf(conn, format, args...))
	return conn
}

// begin waits for a reply's header, and returns its status and a way to its body.
func begin(conn net.Conn) (int, func() ([]byte, error)) {
	response := must(http.ReadResponse(bufio.NewReader(conn), nil)) //nolint:bodyclose // the connection is closed
	return response.StatusCode, func() ([]byte, error) { return io.ReadAll(response.Body) }
}

const (
	putHead = "PUT /v1/blobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n%s\r\n"
	getHead = "GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n"
)

func TestLoad(t *testing.T) {
	t.Parallel()
	network := startNetwork(t)
	// It is larger than what the sockets can buffer.
	large := randomBytes(8 << 20)
	largePath := startSite(t, network, Config{}).keep(large)

	t.Run("slow uploads hold up nobody", func(t *testing.T) {
		s := startSite(t, network, Config{})
		for range 2 * maxStores {
			if code, _ := begin(s.dial(putHead, 1<<20, "Expect: 100-continue\r\n")); code != http.StatusContinue {
				t.Fatalf("got %d", code)
			}
		}
		s.get(s.keep([]byte("honest"))).is(http.StatusOK, []byte("honest"))
	})

	t.Run("stores that wait for a quorum leave memory for reads", func(t *testing.T) {
		s := startSite(t, network, Config{})
		smallPath := s.keep([]byte("small"))
		for cost, memory := range map[int64]int64{baseCost: smallMemory, ClientMemory: largeMemory} {
			for held := int64(0); held < memory; held += cost {
				ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
				if release, err := s.load.awaitStore(ctx, cost); err == nil {
					defer release()
				}
				cancel()
			}
		}
		s.get(smallPath).is(http.StatusOK, []byte("small"))
		s.get(largePath).is(http.StatusOK, large)
	})

	t.Run("a broken or stalled upload stores nothing", func(t *testing.T) {
		account := must(network.Node(0).Client().Account())
		before := len(must(account.Blobs(t.Context())))
		s := startSite(t, network, Config{})
		cut := s.dial(putHead+"half", 8, "")
		_ = cut.CloseWrite()
		if code, _ := begin(cut); code != http.StatusBadRequest {
			t.Errorf("half a body got %d", code)
		}
		if code, _ := begin(s.dial(putHead, 1<<40, "Expect: 100-continue\r\n")); code != http.StatusRequestEntityTooLarge {
			t.Errorf("the promise of a terabyte got %d", code)
		}
		impatient := startSite(t, network, Config{}, func(g *gateway) { g.stallTimeout = 500 * time.Millisecond })
		if code, _ := begin(impatient.dial(putHead+"half", 8, "")); code != http.StatusRequestTimeout {
			t.Errorf("a stalled body got %d", code)
		}
		if after := len(must(account.Blobs(t.Context()))); after != before {
			t.Errorf("%d blobs were stored", after-before)
		}
	})

	t.Run("slow readers give up their memory, and still get their bytes", func(t *testing.T) {
		s := startSite(t, network, Config{}, func(g *gateway) { g.load.large.memory = semaphore.NewWeighted(readCost(int64(len(large)))) })
		var bodies []func() ([]byte, error)
		for range 2 {
			_, body := begin(s.dial(getHead, largePath))
			bodies = append(bodies, body)
		}
		s.get(largePath).is(http.StatusOK, large)
		if s.load.spillSpace.TryAcquire(maxSpilled) {
			t.Fatal("nothing is spilled")
		}
		for _, body := range bodies {
			if got, err := body(); err != nil || !bytes.Equal(got, large) {
				t.Errorf("a slow reader got %d bytes and %v", len(got), err)
			}
		}
		waitFor(t, "the spill space to be free", func() bool { return s.load.spillSpace.TryAcquire(maxSpilled) })
	})

	t.Run("with no spill space, a stalled reader makes way", func(t *testing.T) {
		s := startSite(t, network, Config{}, func(g *gateway) {
			g.load.large.memory, g.load.spillSpace = semaphore.NewWeighted(readCost(int64(len(large)))), semaphore.NewWeighted(0)
			g.stallTimeout = 24 * time.Second
		})
		_, body := begin(s.dial(getHead, largePath))
		// This read gives up before the stall alone would end the other.
		ctx, cancel := context.WithTimeout(t.Context(), s.stallTimeout*3/4)
		defer cancel()
		grant, err := s.load.awaitRead(ctx, readCost(int64(len(large))))
		if err != nil {
			t.Fatal(err)
		}
		grant.release()
		if _, err := body(); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("the reply ended with %v", err)
		}
	})

	t.Run("a stalled reader is cut off", func(t *testing.T) {
		s := startSite(t, network, Config{}, func(g *gateway) { g.stallTimeout = 500 * time.Millisecond })
		_, body := begin(s.dial(getHead, largePath))
		waitFor(t, "the read to end", func() bool { return len(s.load.reads) == 0 })
		if _, err := body(); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("the reply ended with %v", err)
		}
	})

	t.Run("a reply that is aborted midway ends short, and the process lives", func(t *testing.T) {
		s := startSite(t, network, Config{}, func(g *gateway) {
			routes := g.mux
			g.mux = http.NewServeMux()
			g.mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { routes.ServeHTTP(&aborting{ResponseWriter: w}, r) })
		})
		_, body := begin(s.dial(getHead, largePath))
		if _, err := body(); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("the reply ended with %v", err)
		}
	})

	t.Run("beyond the queue comes 429", func(t *testing.T) {
		s := startSite(t, network, Config{}, func(g *gateway) { g.load.stores, g.load.reads = make(slots, 1), make(slots, 1) })
		path := s.keep([]byte("queued"))
		if err := s.load.small.memory.Acquire(t.Context(), smallMemory); err != nil {
			t.Fatal(err)
		}
		queued := []net.Conn{s.dial(putHead+"next", 4, ""), s.dial(getHead, path)}
		waitFor(t, "both to queue", func() bool { return s.load.small.waiting.Load() == 2 })
		s.put("", []byte("more")).fails(http.StatusTooManyRequests, "")
		s.get(path).fails(http.StatusTooManyRequests, "")
		s.load.small.memory.Release(smallMemory)
		for _, conn := range queued {
			if code, _ := begin(conn); code != http.StatusOK {
				t.Errorf("a queued request got %d", code)
			}
		}
	})
}

// aborting aborts a reply at its second write, as accessWriter does once a network has been closed.
type aborting struct {
	http.ResponseWriter
	writes int
}

func (w *aborting) Write(p []byte) (int, error) {
	if w.writes++; w.writes > 1 {
		panic(http.ErrAbortHandler)
	}
	return w.ResponseWriter.Write(p)
}
