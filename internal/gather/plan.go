package gather

import (
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// This file decides whom to ask for what. It does no I/O and reads no clock.

const (
	// requestsPerNode bounds the streams that one run has open to a node.
	requestsPerNode = 2
	// busyRetries is how often a node that said "busy" is asked again.
	busyRetries = 4
	busyPause   = 200 * time.Millisecond
	// usualChunk is how much of a job arrives before any of it counts as delivered.
	usualChunk = 2 << 20
)

// offer is a node's presumed holding of one job's shards.
type offer struct {
	node   chain.NodeID
	shards codec.ShardSet
}

// job is the search for enough of one blob's slivers, symbols or metadata shares.
type job struct {
	// offers are in order of preference. Shards leave them when they are asked for.
	offers []offer
	// missing returns how many more shards' worth is needed.
	missing func() int
	// whole says that a node answers for all its shards or none, as with metadata.
	whole bool
	// unit is the bytes that answer for one shard.
	unit int

	got codec.ShardSet
	// unheard counts, for each node, the shards about which it gave no clear answer.
	unheard map[chain.NodeID]int
	// abandoned ends the search early.
	abandoned bool
}

func (j *job) open() bool { return !j.abandoned && j.missing() > 0 }

func (j *job) noteUnheard(from chain.NodeID, shards codec.ShardSet) {
	if shards.Empty() {
		return
	}
	if j.unheard == nil {
		j.unheard = map[chain.NodeID]int{}
	}
	j.unheard[from] += shards.Len()
}

// ask is one job's part of a request.
type ask struct {
	job    int
	shards codec.ShardSet // as asked
	due    codec.ShardSet // not yet delivered or refused
}

// request is one stream to one node.
type request struct {
	node chain.NodeID
	asks []ask
	// bytes is what was asked for, arrived what has been delivered, and chunk the
	// most that can be on its way.
	bytes, arrived, chunk int64

	started, moved time.Time // moved is zero until the node has sent something
	// slow says that others are asked in its place. It still counts if it arrives.
	slow bool
}

type nodeState struct {
	active int
	// out says that the node has failed, or stalled, during this run.
	out       bool
	busy      int
	notBefore time.Time
}

// pace is how long a request that delivered took.
type pace struct {
	took  time.Duration
	bytes int64
}

// policy says how long a run bears with a request.
type policy struct {
	// patience is the delay, beyond what its fellows suggest, that makes a request slow.
	patience time.Duration
	// waitForSlow keeps the run going for slow requests that it cannot do without.
	waitForSlow bool
	// floor, unless zero, is the bytes a second below which a request is not worth
	// waiting for. It ends the trickle of a node that has no fellows to be judged by.
	floor int64
}

type planner struct {
	policy
	jobs []*job

	active []*request
	nodes  map[chain.NodeID]*nodeState
	// paces has the finished requests, and latency the longest wait for a first byte.
	paces   []pace
	latency time.Duration
	// hedges counts the times that requests were found slow.
	hedges int
}

func newPlanner(jobs []*job, policy policy) *planner {
	return &planner{jobs: jobs, policy: policy, nodes: map[chain.NodeID]*nodeState{}}
}

func (p *planner) node(id chain.NodeID) *nodeState {
	if p.nodes[id] == nil {
		p.nodes[id] = &nodeState{}
	}
	return p.nodes[id]
}

func (p *planner) belowFloor(r *request, now time.Time) bool {
	return p.floor > 0 && (now.Sub(r.started)-2*p.patience).Seconds() > float64(r.arrived+r.chunk)/float64(p.floor)
}

// isSlow judges a request by its fellows, so that a thin link of the caller's
// own, which slows them all alike, does not bring more requests onto it.
func (p *planner) isSlow(r *request, now time.Time) bool {
	elapsed := now.Sub(r.started)
	if r.moved.IsZero() {
		return elapsed > p.patience+3*p.latency
	}
	if now.Sub(r.moved) > 4*p.patience+3*p.latency || !p.waitForSlow && p.belowFloor(r, now) {
		return true
	}
	var expected time.Duration
	for _, done := range p.paces {
		scale := max(1, float64(r.bytes)/float64(max(done.bytes, 1)))
		expected = max(expected, time.Duration(min(scale*float64(done.took), float64(24*time.Hour))))
	}
	return len(p.paces) > 0 && elapsed > p.patience+3*expected
}

// plan returns the requests to start now.
func (p *planner) plan(now time.Time) []*request {
	pending := make([]codec.ShardSet, len(p.jobs))
	foundSlow := false
	for _, r := range p.active {
		if !r.slow && p.isSlow(r, now) {
			r.slow, p.node(r.node).out, foundSlow = true, true, true
		}
		if r.slow {
			continue
		}
		for _, a := range r.asks {
			pending[a.job] = pending[a.job].Union(a.due)
		}
	}
	if foundSlow {
		p.hedges++
	}

	var fresh []*request
	for i, j := range p.jobs {
		if !j.open() {
			continue
		}
		deficit := j.missing() - pending[i].Len()
		if foundSlow {
			// Each further round of stalls asks for more than is lacking, or a
			// committee that is mostly silent would be searched a few at a time.
			deficit *= min(p.hedges, 4)
		}
		p.assign(i, deficit, j.got.Union(pending[i]), now, &fresh)
	}
	p.active = append(p.active, fresh...)
	return fresh
}

// assign takes deficit shards, none of them covered, from a job's offers.
func (p *planner) assign(index, deficit int, covered codec.ShardSet, now time.Time, fresh *[]*request) {
	j := p.jobs[index]
	for i := 0; i < len(j.offers) && deficit > 0; i++ {
		o := &j.offers[i]
		state := p.node(o.node)
		take := o.shards
		if !j.whole {
			take = take.Minus(covered).First(deficit)
		}
		if take.Empty() || state.out || now.Before(state.notBefore) {
			continue
		}
		at := slices.IndexFunc(*fresh, func(r *request) bool { return r.node == o.node })
		if at < 0 {
			if state.active >= requestsPerNode {
				continue
			}
			state.active++
			at, *fresh = len(*fresh), append(*fresh, &request{node: o.node, started: now})
		}
		(*fresh)[at].add(index, take, j.unit)
		o.shards, covered, deficit = o.shards.Minus(take), covered.Union(take), deficit-take.Len()
	}
}

func (r *request) add(job int, shards codec.ShardSet, unit int) {
	if n := len(r.asks); n == 0 || r.asks[n-1].job != job {
		r.asks = append(r.asks, ask{job: job})
	}
	a := &r.asks[len(r.asks)-1]
	a.shards = a.shards.Union(shards)
	a.due = a.shards
	r.bytes += int64(shards.Len()) * int64(unit)
	r.chunk = max(r.chunk, int64(unit), min(int64(a.shards.Len())*int64(unit), usualChunk))
}

// moved notes that bytes arrived.
func (p *planner) moved(r *request, now time.Time) {
	if r.moved.IsZero() && !r.slow {
		p.latency = max(p.latency, now.Sub(r.started))
	}
	r.moved = now
}

// delivered notes that an ask brought good bytes for shards.
func (p *planner) delivered(r *request, item int, shards codec.ShardSet) {
	a := &r.asks[item]
	a.due = a.due.Minus(shards)
	p.jobs[a.job].got = p.jobs[a.job].got.Union(shards)
	r.arrived += int64(shards.Len()) * int64(p.jobs[a.job].unit)
}

// refused notes that the rest of an ask will not come. It is definite when the
// node said that it does not hold the shards, or will never give them.
func (p *planner) refused(r *request, item int, definite bool) {
	a := &r.asks[item]
	if !definite {
		p.jobs[a.job].noteUnheard(r.node, a.due)
	}
	a.due = codec.ShardSet{}
}

type ending int

const (
	answered ending = iota
	wasBusy
	failed
)

// ended notes that a request is over.
func (p *planner) ended(r *request, how ending, now time.Time) {
	p.active = slices.DeleteFunc(p.active, func(other *request) bool { return other == r })
	state := p.node(r.node)
	state.active--
	switch {
	case how == answered:
		state.out = false
		if r.arrived > 0 && !r.slow {
			p.paces = append(p.paces, pace{now.Sub(r.started), r.bytes})
		}
		return
	case how == wasBusy && state.busy < busyRetries:
		state.out, state.notBefore = false, now.Add(busyPause<<state.busy)
		state.busy++
	default:
		state.out = true
	}
	for _, a := range r.asks {
		p.jobs[a.job].offers = append(p.jobs[a.job].offers, offer{r.node, a.due})
	}
}

// finished reports, after plan, whether waiting can bring nothing more. Slow
// requests are waited for only if the policy says so and they would suffice.
func (p *planner) finished(now time.Time) bool {
	hoped := make([]codec.ShardSet, len(p.jobs))
	stalled := map[chain.NodeID]bool{}
	for _, r := range p.active {
		if r.slow && p.belowFloor(r, now) {
			continue
		}
		stalled[r.node] = true
		for _, a := range r.asks {
			if !r.slow && !a.due.Empty() && p.jobs[a.job].open() {
				return false
			}
			hoped[a.job] = hoped[a.job].Union(a.due)
		}
	}
	for i, j := range p.jobs {
		if !j.open() {
			continue
		}
		for _, o := range j.offers {
			state := p.node(o.node)
			if !state.out && now.Before(state.notBefore) && !o.shards.Empty() {
				return false
			}
			if stalled[o.node] {
				if !state.out && !o.shards.Minus(j.got).Empty() {
					return false // it waits for a stream to that node
				}
				hoped[i] = hoped[i].Union(o.shards)
			}
		}
		if !j.whole {
			hoped[i] = hoped[i].Minus(j.got)
		}
		if p.waitForSlow && hoped[i].Len() >= j.missing() {
			return false
		}
	}
	return true
}

// close counts as unheard all that was not answered.
func (p *planner) close() {
	for _, r := range p.active {
		for item := range r.asks {
			p.refused(r, item, false)
		}
	}
	for _, j := range p.jobs {
		for _, o := range j.offers {
			// A node that answers as a whole may have less than it was asked for,
			// so its answer does not stand in for another's.
			if j.whole {
				j.noteUnheard(o.node, o.shards)
			} else {
				j.noteUnheard(o.node, o.shards.Minus(j.got))
			}
		}
		j.offers = nil
	}
}
