package rpc

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
)

func TestEndpointForms(t *testing.T) {
	for text, want := range map[string]string{
		"https://node.example":       "tls node.example:443",
		"https://127.0.0.1:9443/":    "tls 127.0.0.1:9443",
		"http://node.example:9000":   "plain node.example:9000",
		"node.example:443":           "tls node.example:443",
		"192.0.2.1:9000":             "tls 192.0.2.1:9000",
		"localhost:9000":             "plain localhost:9000",
		"[::1]:9000":                 "plain [::1]:9000",
		"":                           "",
		"node.example":               "",
		"node.example:port":          "",
		"wss://node.example:443":     "",
		"https://node.example/token": "",
		"https://u:token@a.example":  "",
	} {
		target, secure, err := parseEndpoint(text)
		got := map[bool]string{true: "tls ", false: "plain "}[secure] + target
		if (err != nil) != (want == "") || err == nil && got != want {
			t.Errorf("%q: got %q, error %v; want %q", text, got, err, want)
		}
		if err != nil && strings.Contains(text, "token") && strings.Contains(err.Error(), ".example") {
			t.Errorf("the error quotes a URL with a secret: %v", err)
		}
	}
}

func TestNoWindowHoldsMoreThanTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limit := rapid.IntRange(1, 300).Draw(t, "limit")
		limiter, now := newLimiter(limit), time.Unix(1, 0)
		var sent []time.Time
		for i := range 3 * limit {
			if rapid.IntRange(0, 50).Draw(t, "idle") == 50 {
				now = now.Add(Window)
			}
			now = now.Add(limiter.ReserveN(now, 1).DelayFrom(now))
			if sent = append(sent, now); i >= limit && now.Sub(sent[i-limit]) < Window-time.Millisecond {
				t.Fatalf("%d requests in %v", limit+1, now.Sub(sent[i-limit]))
			}
		}
	})
}

var genesis = chain.Digest{0xab, 0xcd, 0xef, 1}

// serve answers every call with the service information of a node that has
// that checkpoint, of that age. With a negative age it never answers.
func serve(t *testing.T, height uint64, age time.Duration, options ...grpc.ServerOption) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer(append(options, grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		if age < 0 {
			<-stream.Context().Done()
		}
		made := &pb.Timestamp{Seconds: time.Now().Add(-age).Unix()}
		return stream.SendMsg(&pb.GetServiceInfoResponse{ChainId: genesis.String(), CheckpointHeight: height, Timestamp: made})
	}))...)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return listener.Addr().String()
}

func dial(t *testing.T, o Options) (*Client, error) {
	o.Timeout = 20 * time.Second
	c, err := Dial(t.Context(), o)
	if err == nil {
		t.Cleanup(func() { _ = c.Close() })
	}
	return c, err
}

func TestTLSChecksTheCertificate(t *testing.T) {
	t.Parallel()
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	creds := credentials.NewTLS(&tls.Config{Certificates: donor.TLS.Certificates})
	o := Options{Endpoints: []string{"https://" + serve(t, 1, 0, grpc.Creds(creds))}, ChainID: "ABCDEF01"}
	if _, err := dial(t, o); !errors.Is(err, chain.ErrUnavailable) || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("with an unknown authority: error %v", err)
	}
	o.roots = x509.NewCertPool()
	o.roots.AddCert(donor.Certificate())
	if c, err := dial(t, o); err != nil || c.Genesis != genesis {
		t.Errorf("with a known authority: error %v", err)
	}
}

func TestTheBestEndpointGivesTheHeight(t *testing.T) {
	t.Parallel()
	silent, trailing, best := serve(t, 900, -1), serve(t, 100, 0), serve(t, 500, 0)
	c, err := dial(t, Options{Endpoints: []string{silent, trailing, best}})
	if err != nil {
		t.Fatal(err)
	}
	// On a busy machine the best may miss one survey's grace.
	for tries := 1; ; tries++ {
		height, err := c.Height(t.Context())
		if first := c.inOrder()[0].name; err == nil && height == 500 && first == best {
			break
		} else if tries == 20 {
			t.Fatalf("height %d, error %v, and %s comes before %s", height, err, first, best)
		}
	}

	if err := c.Close(); err != nil {
		t.Fatal(err)
	}
	err = c.Do(t.Context(), Need{}, func(ctx context.Context, s *Session) error {
		_, err := s.info(ctx)
		return err
	})
	if !errors.Is(err, chain.ErrUnavailable) {
		t.Errorf("after Close: error %v", err)
	}
}

func TestOnlyAnEndpointThatAnswersGetsItsPlaceBack(t *testing.T) {
	t.Parallel()
	silent, mended, spare := serve(t, 1, -1), serve(t, 1, 0), serve(t, 1, 0)
	c, err := dial(t, Options{Endpoints: []string{silent, mended, spare}})
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range c.endpoints[:2] {
		e.demote()
		e.demotionEnd = time.Now().Add(-time.Second)
	}
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(time.Millisecond) {
		if first := c.inOrder()[0].name; first == mended {
			break
		} else if first == silent || time.Now().After(deadline) {
			t.Fatalf("%s comes first; %s is silent, and %s answers", first, silent, mended)
		}
	}
}

func TestAnEndpointFarInThePastHasNoHeight(t *testing.T) {
	c, err := dial(t, Options{Endpoints: []string{serve(t, 100, time.Hour)}})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := c.Height(t.Context()); !errors.Is(err, chain.ErrUnavailable) || !strings.Contains(err.Error(), "behind") {
		t.Errorf("got error %v", err)
	}
}
