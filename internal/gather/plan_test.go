package gather

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

type behaviour int

const (
	prompt behaviour = iota
	down
	silent
	dribbling
	empty
	busyOnce
	behaviours
)

// simulation runs a planner against nodes of equal holdings, on a clock of its own.
type simulation struct {
	job            *job
	asked, streams int
	took           time.Duration
}

func simulate(nodes []behaviour, each, need int, latency time.Duration) simulation {
	const hedgeDelay, tick, timeout = 500 * time.Millisecond, 10 * time.Millisecond, time.Minute
	s := simulation{job: &job{unit: 1}}
	s.job.missing = func() int { return max(0, need-s.job.got.Len()) }
	of := map[chain.NodeID]behaviour{}
	for i, b := range nodes {
		id := chain.NodeID{byte(i)}
		of[id], s.job.offers = b, append(s.job.offers, offer{id, codec.ShardRange(i*each, (i+1)*each)})
	}
	p, began := newPlanner([]*job{s.job}, policy{hedgeDelay: hedgeDelay, waitForSlow: true}), time.Unix(1, 0)
	for now := began; ; now = now.Add(tick) {
		for _, r := range p.plan(now) {
			s.asked += r.asks[0].shards.Len()
			s.streams = max(s.streams, p.node(r.node).active)
		}
		if p.finished(now) {
			p.close()
			s.took = now.Sub(began)
			return s
		}
		for _, r := range slices.Clone(p.active) {
			switch b, age := of[r.node], now.Sub(r.started); {
			case age < latency:
			case b == down, age > timeout:
				p.ended(r, failed, now)
			case b == dribbling:
				p.moved(r, now)
			case b == busyOnce:
				of[r.node] = prompt
				p.ended(r, wasBusy, now)
			case b == empty:
				p.refused(r, 0, true)
				p.ended(r, answered, now)
			case b == prompt:
				p.moved(r, now)
				p.delivered(r, 0, r.asks[0].shards)
				p.ended(r, answered, now)
			}
		}
	}
}

func TestHealthyPeersAreAskedForExactlyWhatIsNeededInOrderOfPreference(t *testing.T) {
	s := simulate(make([]behaviour, 100), 10, 334, 100*time.Millisecond)
	if s.asked != 334 || s.job.got != codec.ShardRange(0, 334) || s.streams != 1 {
		t.Fatalf("asked for %d shards on up to %d streams a node, and got %v", s.asked, s.streams, s.job.got)
	}
}

func TestOneLaggardIsHedgedLongBeforeItTimesOut(t *testing.T) {
	for _, b := range []behaviour{silent, dribbling} {
		nodes := make([]behaviour, 100)
		nodes[3] = b
		if s := simulate(nodes, 10, 334, 100*time.Millisecond); s.job.missing() > 0 || s.asked != 344 || s.took > 1500*time.Millisecond {
			t.Fatalf("with behaviour %d: asked for %d shards, and took %v", b, s.asked, s.took)
		}
	}
}

func TestAJobIsDoneExactlyWhenThePeersCanDoIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := rapid.SliceOfN(rapid.Map(rapid.IntRange(0, int(behaviours)-1), func(b int) behaviour { return behaviour(b) }), 1, 12).Draw(t, "nodes")
		each := rapid.IntRange(1, 5).Draw(t, "each")
		need := rapid.IntRange(1, len(nodes)*each).Draw(t, "need")
		counts := map[behaviour]int{}
		for _, b := range nodes {
			counts[b] += each
		}
		s := simulate(nodes, each, need, time.Duration(rapid.IntRange(0, 2000).Draw(t, "latency"))*time.Millisecond)
		able := counts[prompt] + counts[busyOnce]
		if done := s.job.missing() == 0; done != (able >= need) || s.streams > requestsPerNode {
			t.Fatalf("%d shards could answer; got %v on up to %d streams a node", able, s.job.got, s.streams)
		}
		// A blob may be called lost only on the word of those who lack it.
		unanswered := 0
		for _, shards := range s.job.unanswered {
			unanswered += shards
		}
		if s.job.missing() > 0 && s.job.got.Len()+unanswered < len(nodes)*each-counts[empty] {
			t.Fatalf("got %v with %d unheard, though only %d said no", s.job.got, unanswered, counts[empty])
		}
	})
}

func TestALonePeerThatTricklesIsGivenUpAtTheFloor(t *testing.T) {
	const unit, floor = 1000, 10_000
	for rate, wantDone := range map[int]bool{2 * floor: true, floor / 10: false} {
		j := &job{unit: unit, offers: []offer{{chain.NodeID{1}, codec.ShardRange(0, 200)}}}
		j.missing = func() int { return 200 - j.got.Len() }
		p, now := newPlanner([]*job{j}, policy{hedgeDelay: time.Second, floor: floor}), time.Unix(1, 0)
		for r := p.plan(now)[0]; !p.finished(now); p.plan(now) {
			now = now.Add(time.Second * unit / time.Duration(rate))
			p.moved(r, now)
			p.delivered(r, 0, r.asks[0].due.First(1))
		}
		if done := j.missing() == 0; done != wantDone {
			t.Errorf("at %d bytes a second, %d shards were missing at the end", rate, j.missing())
		}
	}
}

func TestOlderBlobsAreReadFromTheOldCommitteeDuringAChange(t *testing.T) {
	all := codec.ShardRange(0, 4)
	previous, current := chain.Member{ID: chain.NodeID{1}, PeerID: "old", Shards: all}, chain.Member{ID: chain.NodeID{2}, PeerID: "new", Shards: all}
	state := &chain.State{
		Epoch: 2, Changing: true,
		Previous: &chain.Committee{Shards: 4, Members: []chain.Member{previous}},
		Current:  &chain.Committee{Shards: 4, Members: []chain.Member{current}},
	}
	g := New(OverLibp2p(nil, nil), Config{})
	first := func(certified chain.Epoch) chain.NodeID { return g.offers(holders(state, certified), all, 0)[0].node }
	if first(1) != previous.ID || first(2) != current.ID {
		t.Fatalf("during the change, epoch 1 is read from %s and epoch 2 from %s", first(1), first(2))
	}
	if state.Changing = false; first(1) != current.ID {
		t.Fatal("after the change, the old committee is still asked first")
	}
	if g.blame(current); first(1) != previous.ID {
		t.Fatal("a liar is still asked first")
	}
}
