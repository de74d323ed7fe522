package survey

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// network returns members a, b, … with these numbers of shards, all of them well.
func network(weights ...int) (*chain.State, []Node) {
	state := &chain.State{Epoch: 5, Current: &chain.Committee{}}
	for i, weight := range weights {
		name := string(rune('a' + i))
		state.Current.Members = append(state.Current.Members, chain.Member{
			ID: chain.NodeID{byte(i)}, Name: name, PeerID: peer.ID(name), Stake: 1, Shards: codec.ShardRange(state.Shards, state.Shards+weight),
		})
		state.Shards += weight
	}
	state.Current.Shards = state.Shards
	nodes := Nodes(state)
	for i := range nodes {
		nodes[i].Health = &protocols.Health{Status: protocols.Active, Epoch: state.Epoch, Blobs: 3}
	}
	return state, nodes
}

func TestWhatAMemberCountsFor(t *testing.T) {
	type health = protocols.Health
	for name, c := range map[string]struct {
		change        func(*health)
		reads, writes int
		why           string
	}{
		"well":            {func(*health) {}, 250, 250, ""},
		"lacks some":      {func(h *health) { h.MissingBlobs, h.MissingShards = 1, 10 }, 240, 250, "slivers missing: d (10 shards)"},
		"claims too many": {func(h *health) { h.MissingBlobs, h.MissingShards, h.Shards = 1, 900, 1000 }, 0, 250, "(250 shards)"},
		"first release":   {func(h *health) { h.MissingBlobs = 1 }, 0, 250, "slivers missing"},
		"taking over":     {func(h *health) { h.Status, h.MissingBlobs, h.MissingShards = protocols.Syncing, 2, 50 }, 200, 250, "(50 shards)"},
		"catching up":     {func(h *health) { h.Status = protocols.Syncing }, 0, 250, "finding out"},
		"cut off": {func(h *health) {
			h.Status, h.MissingBlobs, h.MissingShards, h.Chain.Error = protocols.Syncing, 2, 50, "behind"
		}, 0, 250, "finding out"},
		"an epoch behind":    {func(h *health) { h.Epoch-- }, 0, 250, "finding out"},
		"starting":           {func(h *health) { h.Status = protocols.Starting }, 0, 0, "starting: d"},
		"full":               {func(h *health) { h.Disk.Full = true }, 250, 0, "full: d (250 shards)"},
		"over capacity":      {func(h *health) { h.Disk.Capacity, h.Disk.StoredBytes = 5, 6 }, 250, 0, "full: d"},
		"full and lacking":   {func(h *health) { h.Disk.Full, h.MissingBlobs, h.MissingShards = true, 1, 250 }, 0, 0, "full, with slivers missing"},
		"forked":             {func(h *health) { h.Chain.Fork = "way out" }, 0, 250, "forked: d"},
		"forked and stalled": {func(h *health) { h.Chain.Fork, h.Chain.Error = "way out", "stalled" }, 0, 0, "forked: d"},
		"refounded":          {func(h *health) { h.Network = "other" }, 0, 0, "another network"},
	} {
		state, nodes := network(250, 250, 250, 250)
		c.change(nodes[3].Health)
		a := Assess(state, "a", nodes)
		why := strings.Join(slices.Concat(a.Reads.Why, a.Writes.Why), "\n")
		if a.Reads.Shards != 750+c.reads || a.Writes.Shards != 750+c.writes || !strings.Contains(why, c.why) || (why == "") != (c.why == "") || a.Unreadable != "" {
			t.Errorf("%s: %+v", name, a)
		}
	}
}

func TestFailuresSurvivedMatchTryingEverySetOfFailures(t *testing.T) {
	survives := func(weights []int, needed int) int {
		fewest := len(weights)
		for failed := range uint(1) << len(weights) {
			left := 0
			for i, weight := range weights {
				if failed>>i&1 == 0 {
					left += weight
				}
			}
			if left < needed {
				fewest = min(fewest, bits.OnesCount(failed))
			}
		}
		return max(fewest-1, 0)
	}
	random := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		weights := make([]int, 1+random.IntN(7))
		for i := range weights {
			weights[i] = 4 + random.IntN(40)
		}
		state, nodes := network(weights...)
		reads, writes := slices.Clone(weights), slices.Clone(weights)
		for i, node := range nodes {
			switch h := node.Health; random.IntN(8) {
			case 0:
				nodes[i].Health, reads[i], writes[i] = nil, 0, 0
			case 1:
				h.Disk.Full, writes[i] = true, 0
			case 2:
				h.MissingBlobs, h.MissingShards = 1, 1+random.IntN(weights[i])
				reads[i] -= h.MissingShards
			}
		}
		a := Assess(state, "", nodes)
		if a.Reads.Survives != survives(reads, a.Reads.Needed) || a.Writes.Survives != survives(writes, a.Writes.Needed) ||
			a.Reads.Promised != survives(weights, a.Reads.Needed) || a.Writes.Promised != survives(weights, a.Writes.Needed) {
			t.Fatalf("members with %v count %v and %v, and give %+v", weights, reads, writes, a)
		}
	}
}

func TestWritesNeedTheFounder(t *testing.T) {
	state, nodes := network(1, 1, 1, 1, 1, 1, 1)
	nodes[0].Health, state.Voters = nil, []peer.ID{"b"}
	if w := Assess(state, "b", nodes).Writes; w.Survives != 1 || !strings.Contains(w.Text, "any 1 node but the founder") {
		t.Errorf("with a member away, writes are %+v", w)
	}
	state.Voters = []peer.ID{"a"}
	if w := Assess(state, "a", nodes).Writes; w.Survives != 0 || !strings.Contains(w.Text, "and the founder") {
		t.Errorf("with the founder away, writes are %+v", w)
	}
}

func TestWritesNeedOverTwoThirdsOfTheVoters(t *testing.T) {
	// The shards of a alone would do for a write.
	state, nodes := network(97, 1, 1, 1)
	state.Voters = []peer.ID{"a", "b", "c", "d"}
	expect := func(stopped bool, text string) {
		t.Helper()
		if a := Assess(state, "a", nodes); a.Voting.Stopped() != stopped || a.Voting.Text != text || strings.Contains(a.Writes.Text, "3 of the 4 voters") != stopped {
			t.Errorf("got %+v, and writes %s", a.Voting, a.Writes.Text)
		}
	}
	expect(false, "a, b, c, d; a write needs 3 of them")
	nodes[0].Health.Chain.Checkpoint, nodes[1].Health.Chain.Checkpoint, nodes[3].Health.Chain.CannotVote = 20, 19, "no space"
	expect(false, "a, b, c (20 entries behind), d (cannot vote); a write needs 3 of them")
	nodes[2].Health.Chain.VotersMissing = 2
	expect(true, "a, b, c (reaches too few others), d (cannot vote); a write needs 3 of them, so none is possible")

	// The asker has not reached b and c in time, but a has.
	nodes[1].Health, nodes[2].Health, nodes[3].Health.Chain = nil, nil, protocols.ChainHealth{Checkpoint: 20}
	nodes[0].Health.Chain.Voter = true
	expect(false, "a, b, c, d; a write needs 3 of them")
	nodes[0].Health.Chain.VotersMissing = 1
	expect(false, "a, b (no answer), c (no answer), d; a write needs 3 of them")
}

func TestUnreadableNeedsGrounds(t *testing.T) {
	// handOver makes d the only member, still without the others' shards.
	handOver := func(state *chain.State, nodes []Node) {
		state.Previous, state.Changing = state.Current, true
		for i := range nodes {
			nodes[i].Shards = codec.ShardSet{}
		}
		nodes[3].Shards, nodes[3].Health.Status = codec.ShardRange(0, 1000), protocols.Syncing
		state.Current = &chain.Committee{Shards: 1000, Members: []chain.Member{nodes[3].Member}}
	}
	silence := func(nodes []Node) {
		for i := range nodes {
			nodes[i].Health = nil
		}
	}
	for name, c := range map[string]struct {
		change func(*chain.State, []Node)
		want   string
	}{
		"two down":   {func(_ *chain.State, n []Node) { silence(n[:2]) }, ""},
		"three down": {func(_ *chain.State, n []Node) { silence(n[:3]) }, "only 250 shards answer"},
		"all healing": {func(_ *chain.State, nodes []Node) {
			for _, n := range nodes {
				n.Health.MissingBlobs = 1
			}
		}, ""},
		"reported":                {func(_ *chain.State, n []Node) { n[1].Health.UnreadableBlobs = 1 }, "failed on b"},
		"lost on a first release": {func(_ *chain.State, n []Node) { n[2].Health.Healing.Next = []protocols.MissingBlob{{Lost: true}} }, "failed on c"},
		"a candidate's word":      {func(s *chain.State, n []Node) { handOver(s, n); n[0].Health.UnreadableBlobs = 1 }, ""},
		"new owner down":          {func(s *chain.State, n []Node) { handOver(s, n); silence(n[3:]) }, ""},
		"previous owners gone":    {func(s *chain.State, n []Node) { handOver(s, n); silence(n[:3]) }, "previous owners of only 250 shards"},
		"gone with nothing":       {func(s *chain.State, n []Node) { handOver(s, n); silence(n[:3]); n[3].Health.Blobs = 0 }, ""},
		"gone after the transfer": {func(s *chain.State, n []Node) { handOver(s, n); silence(n[:3]); n[3].Health.Status = protocols.Active }, ""},
	} {
		state, nodes := network(250, 250, 250, 250)
		c.change(state, nodes)
		if got := Assess(state, "", nodes).Unreadable; !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s: %q", name, got)
		}
	}
}

type askerFunc func(context.Context, peer.ID) (protocols.Health, error)

func (f askerFunc) Health(ctx context.Context, id peer.ID) (protocols.Health, error) {
	return f(ctx, id)
}

func TestSilentNodesCostOneTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		state, _ := network(slices.Repeat([]int{1}, 111)...)
		state.Current.Members[0].PeerID = ""
		for i := range 128 {
			state.Others = append(state.Others, chain.Member{PeerID: peer.ID(fmt.Sprint(i)), Retired: true})
		}
		start := time.Now()
		nodes := Ask(t.Context(), askerFunc(func(ctx context.Context, _ peer.ID) (protocols.Health, error) {
			<-ctx.Done()
			return protocols.Health{}, ctx.Err()
		}), Nodes(state), 2*time.Second)
		if took := time.Since(start); took != 2*time.Second || !errors.Is(nodes[0].Err, ErrNoPeerID) || !errors.Is(nodes[1].Err, ErrTimeout) {
			t.Errorf("took %s, with the errors %v and %v", took, nodes[0].Err, nodes[1].Err)
		}
		if left := slices.DeleteFunc(nodes, Node.Idle); len(left) != 111 {
			t.Errorf("%d nodes are left to show", len(left))
		}
	})
}

func TestRoom(t *testing.T) {
	const metadata = 64 * 1000
	state, _ := network(1000)
	state.Used = 8_000_000 + 10*metadata
	onDisk := func(capacity, free int64) *protocols.Health {
		return &protocols.Health{Blobs: 10, Disk: protocols.DiskHealth{Capacity: capacity, FileBytes: 1, StoredBytes: 100, FreeBytes: free}}
	}
	for name, c := range map[string]struct {
		node  Node
		want  Room
		short bool
	}{
		"silent":                {Node{}, Room{2_160_000, -1, false}, false},
		"silent with capacity":  {Node{Member: chain.Member{Capacity: 2e6}}, Room{2_160_000, 2e6, false}, true},
		"capacity since raised": {Node{Member: chain.Member{Capacity: 2e6}, Health: onDisk(3e6, 1e9)}, Room{2_640_000, 3e6, false}, false},
		"small disk":            {Node{Health: onDisk(1e9, 1e6)}, Room{2_640_000, 1e6 + 100, true}, true},
	} {
		if got := RoomFor(state, c.node, 250); got != c.want || got.Short() != c.short {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func FuzzReport(f *testing.F) {
	long := strings.Repeat(`x\u001b\u202e\n`, 1000)
	f.Add(`{"status":"` + long + `","chain":{"fork":"` + long + `"},"warnings":[` + strings.Repeat(`"\u0007",`, 50) + `"` + long + `"]}`)
	f.Add(`{"status":"active","epoch":5,"missingBlobs":1,"missingShards":-900,"setAside":{"bytes":9223372036854775807,"leavingBytes":-1}}`)
	f.Add(`{"healing":{"next":[{"lost":true,"blobId":"` + long + `"}]}}`)
	f.Fuzz(func(t *testing.T, report string) {
		state, nodes := network(500, 500)
		nodes = Ask(t.Context(), askerFunc(func(context.Context, peer.ID) (h protocols.Health, err error) {
			err = json.Unmarshal([]byte(report), &h)
			return h, err
		}), nodes, time.Minute)
		if a := Assess(state, "a", nodes); a.Reads.Shards < 0 || a.Reads.Shards > 1000 || a.Reads.Survives > a.Reads.Promised {
			t.Errorf("reads are %+v", a.Reads)
		}
		h := nodes[0].Health
		if h == nil {
			return
		}
		findings := append(Findings(h), Finding{Text: Status(h)})
		for _, finding := range findings {
			if text := []rune(finding.Text); len(findings) > 20 || finding.Bytes < 0 || len(text) > maxAdvice || slices.ContainsFunc(text, unicode.IsControl) {
				t.Fatalf("one of %d findings is %+v", len(findings), finding)
			}
		}
	})
}

func (askerFunc) APIHealth(context.Context, chain.Member) (protocols.Health, error) {
	return protocols.Health{}, errors.ErrUnsupported
}
