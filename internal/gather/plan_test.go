package gather

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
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

// simulation runs a planner against peers of equal holdings, on a clock of its own.
type simulation struct {
	job            *job
	asked, streams int
	took           time.Duration
}

func simulate(peers []behaviour, each, need int, latency time.Duration) simulation {
	const patience, tick, timeout = 500 * time.Millisecond, 10 * time.Millisecond, time.Minute
	s := simulation{job: &job{unit: 1}}
	s.job.missing = func() int { return max(0, need-s.job.got.Len()) }
	of := map[peer.ID]behaviour{}
	for i, b := range peers {
		id := peer.ID(fmt.Sprint(i))
		of[id], s.job.offers = b, append(s.job.offers, offer{id, codec.ShardRange(i*each, (i+1)*each)})
	}
	p, began := newPlanner([]*job{s.job}, policy{patience: patience, waitForSlow: true}), time.Unix(1, 0)
	for now := began; ; now = now.Add(tick) {
		for _, r := range p.plan(now) {
			s.asked += r.asks[0].shards.Len()
			s.streams = max(s.streams, p.peer(r.peer).active)
		}
		if p.finished(now) {
			p.close()
			s.took = now.Sub(began)
			return s
		}
		for _, r := range slices.Clone(p.active) {
			switch b, age := of[r.peer], now.Sub(r.started); {
			case age < latency:
			case b == down, age > timeout:
				p.ended(r, failed, now)
			case b == dribbling:
				p.moved(r, now)
			case b == busyOnce:
				of[r.peer] = prompt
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
		t.Fatalf("asked for %d shards on up to %d streams a peer, and got %v", s.asked, s.streams, s.job.got)
	}
}

func TestOneLaggardIsHedgedLongBeforeItTimesOut(t *testing.T) {
	for _, b := range []behaviour{silent, dribbling} {
		peers := make([]behaviour, 100)
		peers[3] = b
		if s := simulate(peers, 10, 334, 100*time.Millisecond); s.job.missing() > 0 || s.asked != 344 || s.took > 1500*time.Millisecond {
			t.Fatalf("with behaviour %d: asked for %d shards, and took %v", b, s.asked, s.took)
		}
	}
}

func TestAJobIsDoneExactlyWhenThePeersCanDoIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		peers := rapid.SliceOfN(rapid.Map(rapid.IntRange(0, int(behaviours)-1), func(b int) behaviour { return behaviour(b) }), 1, 12).Draw(t, "peers")
		each := rapid.IntRange(1, 5).Draw(t, "each")
		need := rapid.IntRange(1, len(peers)*each).Draw(t, "need")
		counts := map[behaviour]int{}
		for _, b := range peers {
			counts[b] += each
		}
		s := simulate(peers, each, need, time.Duration(rapid.IntRange(0, 2000).Draw(t, "latency"))*time.Millisecond)
		able := counts[prompt] + counts[busyOnce]
		if done := s.job.missing() == 0; done != (able >= need) || s.streams > requestsPerPeer {
			t.Fatalf("%d shards could answer; got %v on up to %d streams a peer", able, s.job.got, s.streams)
		}
		// A blob may be called lost only on the word of those who lack it.
		unheard := 0
		for _, shards := range s.job.unheard {
			unheard += shards
		}
		if s.job.missing() > 0 && s.job.got.Len()+unheard < len(peers)*each-counts[empty] {
			t.Fatalf("got %v with %d unheard, though only %d said no", s.job.got, unheard, counts[empty])
		}
	})
}

func TestALonePeerThatTricklesIsGivenUpAtTheFloor(t *testing.T) {
	const unit, floor = 1000, 10_000
	for rate, wantDone := range map[int]bool{2 * floor: true, floor / 10: false} {
		j := &job{unit: unit, offers: []offer{{"owner", codec.ShardRange(0, 200)}}}
		j.missing = func() int { return 200 - j.got.Len() }
		p, now := newPlanner([]*job{j}, policy{patience: time.Second, floor: floor}), time.Unix(1, 0)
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
	state := &chain.State{
		Epoch: 2, Changing: true,
		Previous: &chain.Committee{Shards: 4, Members: []chain.Member{{PeerID: "old", Shards: all}}},
		Current:  &chain.Committee{Shards: 4, Members: []chain.Member{{PeerID: "new", Shards: all}}},
	}
	g := New(nil, Config{})
	first := func(certified chain.Epoch) peer.ID { return g.offers(holders(state, certified), all, 0)[0].peer }
	if first(1) != "old" || first(2) != "new" {
		t.Fatalf("during the change, epoch 1 is read from %s and epoch 2 from %s", string(first(1)), string(first(2)))
	}
	if state.Changing = false; first(1) != "new" {
		t.Fatal("after the change, the old committee is still asked first")
	}
	if g.blame("new"); first(1) != "old" {
		t.Fatal("a liar is still asked first")
	}
}
