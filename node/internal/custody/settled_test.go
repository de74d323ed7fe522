package custody

import (
	"testing"

	"github.com/walrusd/walrusd/store"
)

func TestAnEpochChangeThatMovesNothingTakesNoWalk(t *testing.T) {
	w := newWorld(10, 2, 1)
	w.store(simEpochsAhead, true, simNodes)
	w.runAll()
	for range 3 {
		w.active.advance(0)
		for _, n := range w.nodes[:2] {
			epoch, owned := n.Epoch, n.Owned
			if n.catchUp(); n.Epoch != epoch+1 || n.Owned != owned {
				t.Fatalf("node %d went from epoch %d with %v to %d with %v", n.index, epoch, owned, n.Epoch, n.Owned)
			}
			if n.ReviewDue() || n.Gaining.Active {
				t.Fatalf("node %d walks its blobs in epoch %d: %+v", n.index, n.Epoch, n.Position)
			}
		}
		w.runAll()
	}
}

func TestASettledNodeFreesTheShardsThatItLoses(t *testing.T) {
	w := newWorld(10, 1, 1)
	w.store(simEpochsAhead, true, simNodes)
	w.runAll()
	w.setAdmitted(1, true)
	w.active.advance(0)
	for range 3 {
		w.runAll()
	}
	n := w.nodes[0]
	if held := n.read(blobID(0)).Shards(); held.Len() != 5 || held != n.Owned.ShardSet || n.ReviewDue() {
		t.Fatalf("the node holds %v, and its position is %+v", held, n.Position)
	}
}

func TestBytesFoundDuringAReviewGetTheNext(t *testing.T) {
	w := newWorld(10, 1, 1)
	n := w.nodes[0]
	w.runAll()
	review := n.BeginReview(n.work.state, false)
	if review == nil || n.ReviewDue() {
		t.Fatalf("the node has not settled: %+v", n.Position)
	}
	w.check(n.disk.PutRef(blobID(0), 1, store.Ref{End: store.UnknownEnd}))
	n.NoteFound(n.read(blobID(0)))
	n.EndReview(review)
	if n.runAlone(); n.read(blobID(0)).unreviewed() || n.ReviewDue() {
		t.Fatalf("the blob is %+v, and the position %+v", n.read(blobID(0)), n.Position)
	}
}
