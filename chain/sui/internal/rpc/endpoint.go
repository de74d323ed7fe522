package rpc

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

const (
	// maxReply is far above the largest reply asked for: a batch of objects.
	maxReply = 64 << 20
	// An endpoint that fails is demoted, which is to be tried last, for a time that doubles between these bounds.
	firstDemotion, longestDemotion = 2 * time.Second, time.Minute
	// Window is the period that the rate limit is for.
	Window = 30 * time.Second
)

// Lane is a class of requests. Under a rate limit the lanes take turns.
type Lane int

// The lanes.
const (
	Reads Lane = iota
	State
	Events
	Heads
	Transactions
	lanes
)

type endpoint struct {
	name string
	conn *grpc.ClientConn
	// limiter is nil if there is no limit. It serves requests in order of arrival. turns lets only one
	// request of each lane wait at the limiter, so that a busy lane cannot starve the others.
	limiter *rate.Limiter
	turns   [lanes]chan struct{}

	mu          sync.Mutex // guards the fields below
	verified    bool       // it is on the right chain
	demotion    time.Duration
	demotionEnd time.Time
	// demoted holds from a failure until a probe after demotionEnd has succeeded.
	demoted, probing bool
	stuck            [lanes]lastSeen
}

// lastSeen is the checkpoint that an endpoint last showed, and since when it has shown no other.
type lastSeen struct {
	checkpoint uint64
	since      time.Time
}

// parseEndpoint reads an endpoint's name. Its errors never quote a user, path or query, which may hold a secret.
func parseEndpoint(s string) (hostPort string, secure bool, err error) {
	const forms = "expected https://HOST:PORT, http://HOST:PORT or HOST:PORT"
	scheme, rest, found := strings.Cut(s, "://")
	if !found {
		scheme, rest = "", s
	}
	rest = strings.TrimSuffix(rest, "/")
	if strings.ContainsAny(rest, "@/?#") {
		return "", false, errors.New("a Sui endpoint has a user, path or query: " + forms + "; give tokens as headers")
	}
	u, err := url.Parse("//" + rest)
	defaultPort, known := map[string]string{"": "", "http": "80", "https": "443"}[scheme]
	if err != nil || !known || u.Hostname() == "" || u.Port() == "" && defaultPort == "" {
		return "", false, fmt.Errorf("%.100q is not a Sui endpoint: %s", s, forms)
	}
	host, port := u.Hostname(), u.Port()
	if port == "" {
		port = defaultPort
	}
	ip, _ := netip.ParseAddr(host)
	loopback := host == "localhost" || ip.IsLoopback()
	return net.JoinHostPort(host, port), scheme == "https" || scheme == "" && !loopback, nil
}

func newEndpoint(name string, limit int, roots *x509.CertPool) (*endpoint, error) {
	target, secure, err := parseEndpoint(name)
	if err != nil {
		return nil, err
	}
	transport := insecure.NewCredentials()
	if secure {
		transport = credentials.NewTLS(&tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots})
	}
	reconnect := backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: 5 * time.Second}
	conn, err := grpc.NewClient("passthrough:///"+target,
		grpc.WithTransportCredentials(transport),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: 10 * time.Second}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReply)),
		grpc.WithUserAgent("walrusd"))
	if err != nil {
		return nil, fmt.Errorf("endpoint %s: %w", name, err)
	}
	e := &endpoint{name: name, conn: conn, limiter: newLimiter(limit)}
	for lane := range e.turns {
		e.turns[lane] = make(chan struct{}, 1)
	}
	return e, nil
}

// newLimiter splits limit between a burst and a steady rate, so that no Window has more than limit requests.
func newLimiter(limit int) *rate.Limiter {
	if limit <= 0 {
		return nil
	}
	burst := max(1, limit/4)
	return rate.NewLimiter(rate.Limit(float64(max(1, limit-burst))/Window.Seconds()), burst)
}

func (e *endpoint) awaitTurn(ctx context.Context, lane Lane) error {
	if e.limiter == nil {
		return nil
	}
	select {
	case e.turns[lane] <- struct{}{}:
		defer func() { <-e.turns[lane] }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	reserved := e.limiter.Reserve()
	err := Sleep(ctx, reserved.Delay())
	if err != nil {
		reserved.Cancel()
	}
	return err
}

// demotionStatus reports whether the endpoint is demoted, and whether the caller must now probe it and call probed.
func (e *endpoint) demotionStatus() (demoted, probe bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	probe = e.demoted && !e.probing && time.Now().After(e.demotionEnd)
	e.probing = e.probing || probe
	return e.demoted, probe
}

func (e *endpoint) probed(ok bool) {
	if !ok {
		e.demote()
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.probing, e.demoted = false, time.Now().Before(e.demotionEnd)
}

// demote makes other endpoints preferred for a while. It reports whether this is the first failure in some
// time, and so worth logging.
func (e *endpoint) demote() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	if now.Before(e.demotionEnd) {
		return false
	}
	fresh := now.Sub(e.demotionEnd) > longestDemotion
	if fresh {
		e.demotion = 0
	}
	e.demotion = min(max(2*e.demotion, firstDemotion), longestDemotion)
	e.demoted, e.demotionEnd = true, now.Add(e.demotion)
	return fresh
}

// stuckFor returns for how long the endpoint has shown that same checkpoint to the lane.
func (e *endpoint) stuckFor(lane Lane, checkpoint uint64) time.Duration {
	e.mu.Lock()
	defer e.mu.Unlock()
	if s := &e.stuck[lane]; s.checkpoint != checkpoint || s.since.IsZero() {
		*s = lastSeen{checkpoint, time.Now()}
	}
	return time.Since(e.stuck[lane].since)
}

// Sleep waits for d, or fails when ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

// CheckEndpoint returns the error that Dial would return for a malformed endpoint.
func CheckEndpoint(name string) error {
	_, _, err := parseEndpoint(name)
	return err
}
