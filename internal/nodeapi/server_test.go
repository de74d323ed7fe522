package nodeapi

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// stuck is a Service whose uploads wait until their request ends.
type stuck struct {
	healthy
	entered chan struct{}
}

func (s stuck) PutSliver(ctx context.Context, _ protocols.Caller, _ Sliver, _ bool, _ func(int, []byte) error) (Outcome, error) {
	close(s.entered)
	<-ctx.Done()
	return 0, errUnavailable
}

// startStuck returns a server, and what sends it the head of an HTTP/1.1 request that has a body of that length.
func startStuck(t *testing.T, service Service) (*Server, func(method, path string, length int) net.Conn) {
	listener, key := must(net.Listen("tcp", "127.0.0.1:0")), testKey(1)
	certificate := selfSigned(key)
	s := Serve(listener, ServerConfig{Service: service, Certificate: func() *tls.Certificate { return certificate }})
	return s, func(method, path string, length int) net.Conn {
		conn := must(tls.Dial("tcp", listener.Addr().String(), pinned(compressed(key.Public()))))
		t.Cleanup(func() { _ = conn.Close() })
		must(fmt.Fprintf(conn, "%s %s HTTP/1.1\r\nHost: node\r\nContent-Length: %d\r\n\r\n", method, path, length))
		return conn
	}
}

func TestStalledRequestsGiveUpTheirMemory(t *testing.T) {
	t.Parallel()
	s, begin := startStuck(t, healthy{})
	defer s.Close()
	// Two proofs that never come take all that is left of the origin's share.
	const length = 1 << 20
	s.memory.take(originOf("127.0.0.1:1"), requestMemoryPerOrigin-2*(2*length+baseMemory))
	for range 2 {
		begin(http.MethodPost, blobPath(codec.BlobID{}, "inconsistencyProof/primary"), length)
	}
	var statuses []int
	for deadline := time.Now().Add(smallTimeout / 2); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		stalled := 0
		for range s.stalls.Range {
			stalled++
		}
		if stalled < 2 && statuses == nil {
			continue
		}
		reply, err := http.ReadResponse(bufio.NewReader(begin(http.MethodGet, "/v1/health", 0)), nil)
		if err != nil {
			t.Fatal(err)
		}
		reply.Body.Close()
		if statuses = append(statuses, reply.StatusCode); reply.StatusCode == http.StatusOK {
			return
		}
	}
	t.Errorf("another caller got only %v", statuses)
}

func TestCloseEndsARequestWhoseBodyIsUnread(t *testing.T) {
	service := stuck{entered: make(chan struct{})}
	s, begin := startStuck(t, service)
	begin(http.MethodPut, blobPath(codec.BlobID{}, "slivers/0/primary"), 100)
	<-service.entered
	closed := make(chan struct{})
	go func() { s.Close(); close(closed) }()
	select {
	case <-closed:
	case <-time.After(requestTimeout / 5):
		t.Error("the server waits for the request")
	}
}
