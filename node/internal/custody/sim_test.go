package custody

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

var (
	schedules = flag.Uint64("schedules", 10_000, "how many schedules the simulation runs")
	firstSeed = flag.Uint64("seed", 0, "the seed of the first schedule")
)

// move is one kind of step. It makes sense in any state, with any node and
// argument, so any steps can be taken out of a schedule.
type move struct {
	name   string
	weight int
	do     func(w *world, n *simNode, arg int)
}

func whenUp(do func(n *simNode, arg int)) func(*world, *simNode, int) {
	return func(_ *world, n *simNode, arg int) {
		if !n.down {
			do(n, arg)
		}
	}
}

var moves = []move{
	// What a node does.
	{"follow", 20, whenUp(func(n *simNode, _ int) { n.follow() })},
	{"catch up", 6, whenUp(func(n *simNode, _ int) { n.catchUp() })},
	{"gain", 6, whenUp(func(n *simNode, _ int) { n.commit(n.Gain()) })},
	{"heal", 12, whenUp(func(n *simNode, arg int) { n.heal(arg%simBlobs, arg%7 == 0) })},
	{"hand over", 8, whenUp(func(n *simNode, _ int) { n.handOver() })},
	{"review", 24, whenUp(func(n *simNode, arg int) {
		for range 1 + arg%3 {
			n.reviewStep()
		}
	})},
	{"expire", 5, whenUp(func(n *simNode, _ int) { n.expire() })},
	{"run alone", 8, whenUp(func(n *simNode, _ int) { n.runAlone() })},
	{"run all", 4, func(w *world, _ *simNode, _ int) { w.runAll() }},
	{"run the others", 4, func(w *world, n *simNode, _ int) {
		for _, other := range w.nodes {
			if other != n && !other.down {
				other.runAlone()
			}
		}
	}},

	// What users and the founder do.
	{"store", 8, func(w *world, n *simNode, arg int) {
		w.store(chain.Epoch(1+arg%simEpochsAhead), arg%3 == 0, n.index+arg%2*simNodes)
	}},
	{"renew", 4, func(w *world, _ *simNode, arg int) { w.renew(arg%simBlobs, arg%5 < 2) }},
	{"delete", 1, func(w *world, _ *simNode, arg int) { w.end(arg%simBlobs, arg%5 == 0) }},
	{"admit", 4, func(w *world, n *simNode, _ int) { w.setAdmitted(n.index, true) }},
	{"retire", 3, func(w *world, n *simNode, _ int) { w.setAdmitted(n.index, false) }},
	{"advance", 8, func(w *world, _ *simNode, arg int) { w.active.advance(arg % 3) }},

	// Faults.
	{"stop", 2, func(_ *world, n *simNode, _ int) { n.down, n.work = true, simWork{} }},
	{"restart", 5, func(_ *world, n *simNode, _ int) {
		if !n.gone {
			n.restart()
		}
	}},
	{"vanish", 1, func(_ *world, n *simNode, _ int) {
		if n.index > 0 {
			n.down, n.gone, n.work = true, true, simWork{}
		}
	}},
	{"disk away or back", 2, func(_ *world, n *simNode, arg int) { n.disk.away = arg%2 == 0 }},
	{"full or not", 3, func(_ *world, n *simNode, arg int) { n.full = arg%3 > 0 }},
	{"block or unblock", 2, whenUp(func(n *simNode, arg int) {
		var blocked []codec.BlobID
		for blob := range simBlobs {
			if n.Blocked.Has(blobID(blob)) != (blob == arg%simBlobs) {
				blocked = append(blocked, blobID(blob))
			}
		}
		n.Blocked.Set(blocked)
		n.restart()
	})},
	{"rot", 2, func(w *world, n *simNode, arg int) {
		if b := n.disk.find(blobID(arg % simBlobs)); b != nil && !w.awaited() {
			for axis, shards := range b.held.Slivers {
				b.rotten[axis] = b.rotten[axis].Union(shards.Intersect(codec.ShardRange(arg%w.shards, w.shards)))
			}
		}
	}},
	{"lose the index", 1, whenUp(func(n *simNode, _ int) { n.disk.rebuildIndex(); n.forgetPosition() })},
	{"lose the disk", 1, whenUp(func(n *simNode, _ int) {
		if !n.world.awaited() {
			n.disk.blobs = nil
			n.forgetPosition()
		}
	})},
	{"prune", 1, func(w *world, _ *simNode, _ int) { w.active.pruned = len(w.active.entries) }},
	{"fork", 2, func(w *world, _ *simNode, arg int) { w.fork(arg % 16) }},
	{"replace the ledger", 8, func(w *world, n *simNode, _ int) {
		if !n.gone && n.history != w.active {
			n.history = w.active
			n.restart()
		}
	}},
}

type step struct{ move, node, arg int }

// schedule is a network and all that happens to it before the faults stop.
type schedule struct {
	shards, founders, page int
	steps                  []step
}

// newSchedule leaves some moves out, so that the others meet more often.
func newSchedule(seed uint64) schedule {
	random := rand.New(rand.NewPCG(seed, 0))
	s := schedule{shards: []int{4, 7, 10}[random.IntN(3)], founders: 1 + random.IntN(4), page: 1 + random.IntN(3)}
	var pool []int
	for i, m := range moves {
		if random.IntN(5) > 0 {
			pool = append(pool, slices.Repeat([]int{i}, m.weight)...)
		}
	}
	nodes := 2 + random.IntN(simNodes-1)
	for range 50 + random.IntN(150) {
		s.steps = append(s.steps, step{pool[random.IntN(len(pool))], random.IntN(nodes), random.IntN(420)})
	}
	return s
}

func (s schedule) run() (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	w := newWorld(s.shards, s.founders, s.page)
	for _, step := range s.steps {
		moves[step.move].do(w, w.nodes[step.node], step.arg)
	}
	w.recover()
	return nil
}

// shrink takes steps out of a failing schedule for as long as it still fails.
func (s schedule) shrink() schedule {
	for size := len(s.steps); size > 0; {
		before := len(s.steps)
		for at := 0; at+size <= len(s.steps); {
			shorter := s
			if shorter.steps = slices.Delete(slices.Clone(s.steps), at, at+size); shorter.run() != nil {
				s = shorter
			} else {
				at += size
			}
		}
		if size > 1 || len(s.steps) == before {
			size /= 2
		}
	}
	return s
}

func (s schedule) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%d shards, %d founders, pages of %d", s.shards, s.founders, s.page)
	for _, step := range s.steps {
		fmt.Fprintf(&text, "\n  node %d: %s (%d)", step.node, moves[step.move].name, step.arg)
	}
	return text.String()
}

// The invariants are in sim_world_test.go. A failure prints the shortest schedule
// found that still fails; -seed N -schedules 1 runs it again.
func TestNoScheduleLosesABlobOrKeepsBytesForEver(t *testing.T) {
	count := *schedules
	if testing.Short() {
		count = min(count, 300)
	}
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		if s := newSchedule(seed); s.run() != nil {
			s = s.shrink()
			t.Fatalf("seed %d: %v\n%v", seed, s.run(), s)
		}
	}
}
