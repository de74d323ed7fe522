// Package gather collects metadata, slivers and symbols from a committee of which some members are
// down, slow or lying. It asks for what it needs, turns to others when a node fails or lags, and
// hands on only what it has verified.
//
// Readers and healing nodes share it. Start with [Gatherer] and its methods Metadata, Decoder, Copy
// and Recover. plan.go decides whom they ask, and member.go is their only interface to the network.
package gather

import (
	"context"
	"errors"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

var log = logging.Logger("walrus/gather")

// Config tunes a Gatherer.
type Config struct {
	// IsSelf, if set, recognizes the caller's own node, which is asked first.
	IsSelf func(chain.Member) bool
	// HedgeDelay is how far a request may lag behind before others are asked too.
	HedgeDelay time.Duration
	// CopyFloor is the rate, in bytes a second, below which Copy gives up on an owner.
	CopyFloor int64
	// WaitFloor is the rate below which a search stops waiting for a slow node that it cannot do
	// without. A caller that will try again sets it; with zero, the search waits until the node
	// times out.
	WaitFloor int64
	Codec     codec.Options
}

// Gatherer is safe for concurrent use.
type Gatherer struct {
	network  Network
	config   Config
	suspects suspects // nodes that lately failed or lied, and are asked last
	// absent has the former members that lately did not answer locate, which skips them for a
	// while.
	absent suspects
}

// New returns a Gatherer that calls nodes through network.
func New(network Network, config Config) *Gatherer {
	if config.IsSelf == nil {
		config.IsSelf = func(chain.Member) bool { return false }
	}
	return &Gatherer{network: network, config: config}
}

// Blob is a blob whose metadata is known.
type Blob struct {
	Meta *codec.Metadata
	// CertifiedEpoch decides which committee is asked first during an epoch change.
	CertifiedEpoch chain.Epoch
}

// searching returns the policy for a search in which any shards will do, as long as there are
// enough.
func (g *Gatherer) searching() policy {
	return policy{hedgeDelay: g.config.HedgeDelay, waitForSlow: true, floor: g.config.WaitFloor}
}

// copying returns the policy for fetching particular slivers. It waits longer before it calls a
// request slow, because giving up on the owner means a recovery, which costs far more.
func (g *Gatherer) copying() policy {
	return policy{hedgeDelay: 5 * time.Second, floor: g.config.CopyFloor}
}

// errLied marks bytes that fail verification against the blob ID or the metadata.
var errLied = errors.New("it sent bytes that do not match the blob ID")

// localError is a failure on this side, such as a full disk. It ends the run.
type localError struct{ error }

func (e localError) Unwrap() error { return e.error }

// run drives a planner: it makes the requests and feeds their progress back.
type run struct {
	state *chain.State
	wake  chan struct{}

	mu      sync.Mutex // guards all below, and the planner's jobs and requests
	planner *planner
	causes  Causes
}

// fetcher makes one request to a member. It reads only r.node and each ask's job and shards.
type fetcher func(ctx context.Context, to Member, run *run, r *request) error

func (r *run) update(change func(*planner)) {
	r.mu.Lock()
	change(r.planner)
	r.mu.Unlock()
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (r *run) moved(q *request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.planner.moved(q, time.Now())
}

func (r *run) refused(q *request, item int, refusal *protocols.Refusal) {
	r.update(func(p *planner) {
		r.causes.Add(record(r.state, q.node), refusal)
		p.refused(q, item, refusal.Reason == protocols.NotHeld || refusal.Reason == protocols.Blocked)
	})
}

// collect works until every job is done or cannot be. No fetch is running when
// it returns. The causes explain the jobs that are short.
func (g *Gatherer) collect(ctx context.Context, state *chain.State, jobs []*job, policy policy, fetch fetcher) (Causes, error) {
	r := &run{state: state, wake: make(chan struct{}, 1), planner: newPlanner(jobs, policy)}
	working, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var fetches sync.WaitGroup
	ticker := time.NewTicker(g.config.HedgeDelay / 8)
	defer ticker.Stop()

	for working.Err() == nil {
		r.mu.Lock()
		now := time.Now()
		fresh := r.planner.plan(now)
		finished := r.planner.finished(now)
		r.mu.Unlock()
		if finished {
			break
		}
		for _, q := range fresh {
			fetches.Go(func() {
				err := fetch(working, g.network.Member(record(state, q.node)), r, q)
				if local := (localError{}); errors.As(err, &local) {
					stop(local.error)
				} else if working.Err() == nil {
					g.ended(r, q, err)
				}
			})
		}
		select {
		case <-r.wake:
		case <-ticker.C:
		case <-working.Done():
		}
	}

	done := errors.New("gathering is over")
	stop(done)
	fetches.Wait()
	for _, q := range r.planner.active {
		if q.slow {
			g.suspects.add(q.node, failurePenalty)
			r.causes.Add(record(r.state, q.node), errors.New("it is silent, or too slow"))
		}
	}
	r.planner.close()
	if cause := context.Cause(working); !errors.Is(cause, done) {
		return r.causes, cause
	}
	return r.causes, nil
}

func (g *Gatherer) ended(r *run, q *request, err error) {
	how := failed
	switch {
	case err == nil:
		how = answered
	case errors.Is(err, protocols.Busy):
		how = wasBusy
	case errors.Is(err, errLied):
		g.blame(record(r.state, q.node))
	default:
		log.Debugf("request to %s: %v", nameOf(record(r.state, q.node)), err)
		g.suspects.add(q.node, failurePenalty)
	}
	r.update(func(p *planner) {
		if err != nil {
			r.causes.Add(record(r.state, q.node), err)
		}
		p.ended(q, how, time.Now())
	})
}

func (g *Gatherer) blame(liar chain.Member) {
	if g.suspects.add(liar.ID, liePenalty) {
		log.Warnf("node %s sent bytes that do not match their blob ID; it is asked last for the next %v", nameOf(liar), liePenalty)
	}
}
