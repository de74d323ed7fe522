package custody

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

// These are the cases that the simulation's chain cannot produce, or produces too rarely.

// loneNode returns a world whose first node has all four shards of blob 0.
func loneNode() (*world, *simNode) {
	w := newWorld(4, 1, 2)
	w.store(3, false, -1)
	w.runAll()
	return w, w.nodes[0]
}

func wantHeld(t *testing.T, n *simNode, shards int) {
	t.Helper()
	if got := n.disk.find(blobID(0)).intact(codec.Primary); got.Len() != shards {
		t.Fatalf("node %d holds shards %v, want %d of them", n.index, got, shards)
	}
}

func TestTwoNodesDoNotFreeAShardOnEachOthersWord(t *testing.T) {
	w, a := loneNode()
	b := w.nodes[1]
	handOver := func(from, to *simNode) {
		w.setAdmitted(to.index, true)
		w.setAdmitted(from.index, false)
		w.active.advance(0)
		to.runAlone()
	}
	// a has b's confirmation, and is slow to act on it.
	handOver(a, b)
	reviewUntilAnswered(t, a)
	slow := a.work

	// The shards go back to a, b frees them, and they go to b once more.
	handOver(b, a)
	a.work = simWork{state: a.work.state, caughtUp: true}
	b.runAlone()
	wantHeld(t, b, 0)
	w.setAdmitted(b.index, true)
	w.setAdmitted(a.index, false)
	w.active.advance(0)
	a.catchUp()

	if actions, err := a.ApplyAnswers(slow.review, *slow.page, slow.answers); len(actions) > 0 || err != nil {
		t.Fatalf("on a confirmation from two epochs ago, the node decided %+v, %v", actions, err)
	}
}

// In each of two histories, one node has handed the shards to the other.
func TestTwoNodesInDifferentHistoriesDoNotFreeAShardOnEachOthersWord(t *testing.T) {
	w, a := loneNode()
	b := w.nodes[1]
	w.setAdmitted(b.index, true)
	w.setAdmitted(a.index, false)
	w.active.advance(0)
	b.runAlone()
	w.fork(4)
	b.history = w.active
	b.catchUp()
	for range 2 {
		w.active, w.other = w.other, w.active
		for _, n := range []*simNode{a, b} {
			if n.history == w.active {
				reviewUntilAnswered(t, n)
			}
		}
	}
	for _, n := range []*simNode{a, b} {
		n.reviewStep()
		wantHeld(t, n, 4)
	}
}

func reviewUntilAnswered(t *testing.T, n *simNode) {
	t.Helper()
	for steps := 0; len(n.work.answers) == 0; steps++ {
		if n.reviewStep(); steps == 100 {
			t.Fatalf("node %d gets no confirmation: %+v", n.index, n.Position)
		}
	}
}

func TestShardsGoOnlyWhenAnotherNodeHasTheirSeat(t *testing.T) {
	for _, member := range []struct {
		id   peer.ID
		key  chain.PublicKey
		held int
	}{{"", simKey, 4}, {"changed", simKey, 4}, {"other", chain.NewSecretKey([32]byte{2}).Public(), 0}} {
		for _, full := range []bool{false, true} {
			_, n := loneNode()
			all := codec.ShardRange(0, 4)
			state := &chain.State{Epoch: 1, Current: &chain.Committee{Members: []chain.Member{{PeerID: member.id, Key: member.key, Shards: all}}}}
			n.TakeAssignment(state)
			review := n.BeginReview(state, full)
			page, _ := n.Ask(review)
			actions, _ := n.ApplyAnswers(review, page, []Answer{{ID: blobID(0), Shards: all}})
			for _, action := range actions {
				_ = action.Do(n.disk, simTime)
			}
			wantHeld(t, n, member.held)
		}
	}
}

func TestAMemberCannotConfirmTheShardsOfAnother(t *testing.T) {
	w, n := loneNode()
	w.setAdmitted(1, true)
	w.setAdmitted(2, true)
	w.active.advance(0)
	w.nodes[1].runAlone()
	w.nodes[2].runAlone()
	n.catchUp()
	review := n.BeginReview(n.work.state, false)
	page, _ := n.Ask(review)
	n.commit(n.ApplyAnswers(review, page, []Answer{{Member: 1, ID: blobID(0), Shards: codec.ShardRange(0, 4)}}))
	wantHeld(t, n, 4-n.work.state.Current.Members[1].Shards.Len())
}

func TestReplayingAnOldDeletionOntoARebuiltIndexFreesNothing(t *testing.T) {
	w, n := loneNode()
	w.end(0, false)
	n.runAlone()
	w.stored = 0
	w.store(3, false, -1)
	n.disk.rebuildIndex()
	n.forgetPosition()
	n.runAlone()
	wantHeld(t, n, 4)

	// From here on the chain is unbroken, so a deletion frees the blob.
	w.end(0, false)
	n.runAlone()
	wantHeld(t, n, 0)
}

func TestTheOperatorCannotFreeWhatTheNodeHasYetToLookUp(t *testing.T) {
	_, n := loneNode()
	n.disk.rebuildIndex()
	n.Position, _ = ParsePosition(nil)
	if actions, err := n.Discard(&Walk{Active: true}, true); len(actions) > 0 || err != nil {
		t.Fatalf("with a rebuilt index, discarding gives %+v, %v", actions, err)
	}
}

func TestNothingExpiresWhileASecondHistoryIsKnown(t *testing.T) {
	_, n := loneNode()
	n.Epoch = 9
	if _, safe := n.Expire(true); safe {
		t.Fatal("the node would free blobs that the other history may have extended")
	}
	census := Census{ForkSeen: true}
	if err := n.Count(&Walk{Active: true}, &census); err != nil || census.SetAside.UnlistedBlobs != 1 {
		t.Fatalf("the census is %+v, %v", census, err)
	}
}

func TestUnderTheFirstRulesABlockedBlobHoldsUpTheSignal(t *testing.T) {
	for rules, lost := range []bool{true, false, true} {
		for _, s := range []Shortfall{{Blocked: true}, {Needed: 2, SomeBlock: true}} {
			if task := Failed(store.Task{Attempts: 20, Unreadable: true}, s, &chain.State{Rules: uint32(rules)}); task.Lost != lost {
				t.Errorf("under rules %d, after %+v, the task is %+v", rules, s, task)
			}
		}
	}
}

func TestAPermanentBlobThatASnapshotLacksProvesAFork(t *testing.T) {
	for _, deletable := range []bool{true, false} {
		_, n := loneNode()
		n.disk.find(blobID(0)).refs[0].Deletable = deletable
		n.BeginSnapshot(false)
		n.apply(chain.Event{Epoch: 1, Body: chain.EpochChangeStart{}})
		n.commit(n.SetAsideUnlisted(&Walk{Active: true}))
		if wantHeld(t, n, 4); n.Forked == deletable || n.read(blobID(0)).asideUntil != store.Epoch(4) {
			t.Fatalf("for a blob with deletable %t, the node has %+v at %+v", deletable, n.read(blobID(0)), n.Position)
		}
	}
}

func TestShardsThatTheFirstReleaseWasAboutToDeleteWaitForConfirmation(t *testing.T) {
	p, err := ParsePosition([]byte(`{"version":1,"epoch":3,"received":"Dw==","leaving":"AQ==","dropping":"Bg==","drop":{"active":true}}`))
	if err != nil || p.Leaving.ShardSet != codec.ShardRange(0, 3) {
		t.Fatalf("got %+v, %v", p, err)
	}
}
