// Package rpc reaches Sui through a list of full nodes. It keeps to their rate limit, and passes over those
// that are down, behind or on another chain. Start reading at Client.Do.
package rpc

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"google.golang.org/grpc/metadata"

	"github.com/walrusd/walrusd/chain"
)

var log = logging.Logger("walrus/sui")

// Options configure a Client.
type Options struct {
	Endpoints []string
	Headers   map[string]string
	// ChainID may be empty.
	ChainID string
	// Limit is the most requests to one endpoint in a Window; 0 or less is none.
	Limit int
	// Timeout bounds one request.
	Timeout time.Duration

	roots *x509.CertPool // nil for the system's
}

// Client is a list of endpoints on one chain.
type Client struct {
	// Genesis is the digest of the chain's first checkpoint.
	Genesis chain.Digest

	endpoints []*endpoint
	headers   metadata.MD
	timeout   time.Duration
	// closed ends when Close is called.
	closed context.Context
	close  context.CancelFunc
}

var (
	headerName  = regexp.MustCompile(`^[0-9A-Za-z_.-]+$`)
	headerValue = regexp.MustCompile(`^[ -~]*$`)
	errClosed   = fmt.Errorf("%w: the connection to Sui is closed", chain.ErrUnavailable)
)

// Dial learns which chain the endpoints are on. At least one must answer, and
// none that does may be on another.
func Dial(ctx context.Context, o Options) (*Client, error) {
	if len(o.Endpoints) == 0 {
		return nil, errors.New("no Sui endpoint is given")
	}
	for name, value := range o.Headers {
		if !headerName.MatchString(name) || !headerValue.MatchString(value) {
			return nil, errors.New("a header for Sui is malformed: a name has letters, digits and _.- only, and a value printable ASCII")
		}
	}
	c := &Client{headers: metadata.New(o.Headers), timeout: o.Timeout}
	c.closed, c.close = context.WithCancel(context.Background())
	for _, name := range o.Endpoints {
		e, err := newEndpoint(name, o.Limit, o.roots)
		if err != nil {
			return nil, errors.Join(err, c.Close())
		}
		c.endpoints = append(c.endpoints, e)
	}
	if err := c.identify(ctx, o.ChainID); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Close ends the connections and the requests under way.
func (c *Client) Close() error {
	if c.closed.Err() != nil {
		return nil
	}
	c.close()
	var errs []error
	for _, e := range c.endpoints {
		errs = append(errs, e.conn.Close())
	}
	return errors.Join(errs...)
}

// Bind returns a context that also ends when the client is closed.
func (c *Client) Bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	if c.closed.Err() != nil {
		cancel(errClosed)
	}
	stop := context.AfterFunc(c.closed, func() { cancel(errClosed) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// Need says what a piece of work asks of an endpoint.
type Need struct {
	Lane Lane
	// Height is a checkpoint that the endpoint must have. Replies from before it are refused.
	Height uint64
	// FullTimeout makes Do keep trying for all of Options.Timeout, instead of a quarter of it.
	FullTimeout bool
}

// Do runs work on one endpoint after another, and in further rounds, until it
// returns something other than a Fault. If it never does, the error is
// chain.ErrPruned if an endpoint said so, and otherwise chain.ErrUnavailable.
func (c *Client) Do(ctx context.Context, need Need, work func(context.Context, *Session) error) error {
	ctx, cancel := c.Bind(ctx)
	defer cancel()
	retryFor := c.timeout / 4
	if need.FullTimeout {
		retryFor = c.timeout
	}
	var deadline time.Time
	for pause := 25 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		var faults []*Fault
		for _, e := range c.inOrder() {
			s := &Session{client: c, endpoint: e, need: need}
			err := s.verify(ctx)
			if err == nil {
				err = work(ctx, s)
			}
			fault, ok := errors.AsType[*Fault](err)
			if !ok {
				return err
			}
			c.demoteFor(e, fault)
			faults = append(faults, fault)
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(retryFor)
		}
		if time.Now().After(deadline) || !slices.ContainsFunc(faults, (*Fault).transient) {
			return summary(faults)
		}
		if err := Sleep(ctx, pause); err != nil {
			return fmt.Errorf("%w; gave up: %w", unavailable(faults), err)
		}
	}
}

// inOrder returns the endpoints with the demoted ones last. Those are probed in the background, so that one
// that hangs does not hold up a caller each time its demotion ends.
func (c *Client) inOrder() []*endpoint {
	if len(c.endpoints) == 1 {
		return c.endpoints
	}
	var ready, last []*endpoint
	for _, e := range c.endpoints {
		demoted, probe := e.demotionStatus()
		if probe {
			go c.probe(e)
		}
		if demoted {
			last = append(last, e)
		} else {
			ready = append(ready, e)
		}
	}
	return append(ready, last...)
}

func (c *Client) probe(e *endpoint) {
	_, err := (&Session{client: c, endpoint: e, need: Need{Lane: Heads}}).info(c.closed)
	e.probed(err == nil)
}

func (c *Client) demoteFor(e *endpoint, f *Fault) {
	if (f.kind == down || f.kind == unfit) && e.demote() && len(c.endpoints) > 1 {
		log.Warnf("%v; the other endpoints are preferred for now", f)
	}
}

type faultKind int

const (
	down   faultKind = iota // may work at the next try
	behind                  // will work when it has caught up
	unfit                   // will not work until someone changes something
	pruned                  // no longer has what was asked for
)

// Fault is an error of one endpoint, which another may not have.
type Fault struct {
	kind faultKind
	text string
}

func (f *Fault) Error() string { return f.text }

func (f *Fault) transient() bool { return f.kind == down || f.kind == behind }

func describe(faults []*Fault) string {
	texts := make([]string, len(faults))
	for i, f := range faults {
		texts[i] = f.text
	}
	return strings.Join(texts, "; ")
}

func unavailable(faults []*Fault) error {
	return fmt.Errorf("%w: %s", chain.ErrUnavailable, describe(faults))
}

func summary(faults []*Fault) error {
	if slices.ContainsFunc(faults, func(f *Fault) bool { return f.kind == pruned }) {
		return fmt.Errorf("%w: %s", chain.ErrPruned, describe(faults))
	}
	return unavailable(faults)
}
