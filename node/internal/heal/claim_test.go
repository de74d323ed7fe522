package heal

import (
	"encoding/binary"
	"errors"
	"testing"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/testkit"
	"github.com/walrusd/walrusd/store"
)

func TestABacklogOfFailedBlobsIsPassedOnceAndInSteps(t *testing.T) {
	_, members := testkit.New(t, 10)
	h, past := New(Config{Custodian: members[0].Custodian, Follower: members[0].Follower}), time.Now().Add(-time.Hour)
	idOf := func(i int) (id codec.BlobID) { binary.BigEndian.PutUint32(id[:], uint32(i)); return id }
	queue := func(from, to, attempts int, due time.Time) {
		testkit.Check(t, h.config.Custodian.Store.Update(func(tx *store.Tx) (err error) {
			for i := from; i < to && err == nil; i++ {
				task := store.Task{ID: idOf(i), Attempts: attempts, Due: due.Add(time.Duration(i-from) * time.Millisecond)}
				err = errors.Join(tx.PutRef(task.ID, 1, store.Ref{Object: store.ObjectID{1}, End: 9}), tx.PutTask(task))
			}
			return err
		}))
	}
	expect := func(first, count int) *batch {
		t.Helper()
		b, _, err := h.claim()
		if err != nil || b == nil || len(b.attempts) != count || b.attempts[0].task.ID != idOf(first) {
			t.Fatalf("claimed %+v (%v), and not %d blobs from number %d", b, err, count, first)
		}
		return b
	}
	const backlog = queueLookahead + 100
	queue(0, backlog, 1, past)
	queue(backlog, backlog+1, 0, time.Now())
	oldest := expect(0, batchBlobs)
	expect(batchBlobs, batchBlobs)
	if b, rest, err := h.claim(); b != nil || rest != 0 || err != nil {
		t.Fatalf("one look went through the whole backlog: %v, %v, %v", b, rest, err)
	}
	expect(backlog, 1)

	h.running-- // as if that batch had ended, with its blob still claimed
	queue(backlog+1, backlog+2, 0, time.Now().Add(-commitLag/2))
	expect(backlog+1, 1)
	h.mark(oldest, -1)
	expect(0, batchBlobs)
}
