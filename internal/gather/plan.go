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
	// usualChunk is how many bytes of a job usually arrive before any of them count as delivered.
	usualChunk = 2 << 20
)

// offer is shards that a node is thought to hold, and so can be asked for.
type offer struct {
	node   chain.NodeID
	shards codec.ShardSet
}

// job is the search for enough of one blob's slivers, symbols or metadata shares.
type job struct {
	// offers are in order of preference. Shards are removed from an offer when they are asked for.
	offers []offer
	// missing returns how many more shards' worth is needed.
	missing func() int
	// whole says that a node answers for all its shards or none, as with metadata.
	whole bool
	// unit is the size in bytes of the answer for one shard.
	unit int

	got codec.ShardSet // the shards that have been delivered
	// unanswered counts, for each node, the shards that it neither delivered nor denied holding.
	unanswered map[chain.NodeID]int
	// abandoned ends the search early.
	abandoned bool
}

func (j *job) open() bool { return !j.abandoned && j.missing() > 0 }

func (j *job) noteUnanswered(from chain.NodeID, shards codec.ShardSet) {
	if shards.Empty() {
		return
	}
	if j.unanswered == nil {
		j.unanswered = map[chain.NodeID]int{}
	}
	j.unanswered[from] += shards.Len()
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
	// bytes is the size of all that was asked for, and arrived of what has been delivered. chunk is
	// the most that can have been received without counting as delivered yet.
	bytes, arrived, chunk int64

	started, moved time.Time // moved is zero until the node has sent something
	// slow says that other nodes are now asked for the same. What this request delivers still
	// counts.
	slow bool
}

type nodeState struct {
	active int
	// out says that the node has failed, or stalled, during this run.
	out       bool
	busy      int
	notBefore time.Time
}

// pace is the duration and size of a request that was answered, by which others are judged.
type pace struct {
	took  time.Duration
	bytes int64
}

// policy says how long a run waits for a request.
type policy struct {
	// hedgeDelay is how much longer than the run's other requests one may take before it is slow.
	hedgeDelay time.Duration
	// waitForSlow keeps the run waiting for slow requests if it cannot succeed without them.
	waitForSlow bool
	// floor, unless zero, is the rate in bytes a second below which a request is not waited for. It
	// catches a node that trickles bytes when there are no other requests to compare with.
	floor int64
}

// planner is the state of one run. Its plan method is the place to start.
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
	return p.floor > 0 && (now.Sub(r.started)-2*p.hedgeDelay).Seconds() > float64(r.arrived+r.chunk)/float64(p.floor)
}

// isSlow compares a request with the run's others, not with a fixed time. If the caller's own link
// is slow, all requests are equally slow, and more requests would only make that worse.
func (p *planner) isSlow(r *request, now time.Time) bool {
	elapsed := now.Sub(r.started)
	if r.moved.IsZero() {
		return elapsed > p.hedgeDelay+3*p.latency
	}
	if now.Sub(r.moved) > 4*p.hedgeDelay+3*p.latency || !p.waitForSlow && p.belowFloor(r, now) {
		return true
	}
	var expected time.Duration
	for _, done := range p.paces {
		scale := max(1, float64(r.bytes)/float64(max(done.bytes, 1)))
		expected = max(expected, time.Duration(min(scale*float64(done.took), float64(24*time.Hour))))
	}
	return len(p.paces) > 0 && elapsed > p.hedgeDelay+3*expected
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
			// Ask for more than is lacking in each further round of stalls. Otherwise a committee
			// that is mostly silent would be searched only a few members at a time.
			deficit *= min(p.hedges, 4)
		}
		p.assign(i, deficit, j.got.Union(pending[i]), now, &fresh)
	}
	p.active = append(p.active, fresh...)
	return fresh
}

// assign adds to fresh the requests for deficit more shards of a job, from its offers and not in
// covered.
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
		p.jobs[a.job].noteUnanswered(r.node, a.due)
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

// finished reports, after plan, whether waiting can bring nothing more. Slow requests are waited
// for only if the policy says so and they could complete a job.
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
					return false // the offer is asked for once a request to that node ends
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

// close ends the run, and counts every shard that was not answered for in its job's unanswered.
func (p *planner) close() {
	for _, r := range p.active {
		for item := range r.asks {
			p.refused(r, item, false)
		}
	}
	for _, j := range p.jobs {
		for _, o := range j.offers {
			// A node that answers for all its shards at once may have sent less than j.got says, so
			// another node's offer of the same shards still counts as unanswered.
			if j.whole {
				j.noteUnanswered(o.node, o.shards)
			} else {
				j.noteUnanswered(o.node, o.shards.Minus(j.got))
			}
		}
		j.offers = nil
	}
}
