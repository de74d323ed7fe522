package follow_test

import (
	"context"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/testkit"
)

func TestCatchingUpAppliesAllThatIsOnChain(t *testing.T) {
	c, members := testkit.New(t, 10)
	m, blob := members[1], c.Certify(t, "a blob", 3)
	first := m.Follower.View()
	c.StartChange(4)

	if b := m.Blob(t, blob); b.CertifiedEpoch() != 1 || b.Size != 6 {
		t.Errorf("the store has %+v", b)
	}
	v := m.Follower.View()
	if v.Epoch != 2 || v.Owned != codec.ShardRange(4, 10) || !first.Owned.Empty() {
		t.Errorf("the view is of epoch %d with shards %v, and the first had %v", v.Epoch, v.Owned, first.Owned)
	}
	if stored := testkit.Must(m.Custodian.Position()); stored.Cursor != v.Cursor || stored.Cursor.Checkpoint != 3 {
		t.Errorf("the stored cursor is %v and the view's %v", stored.Cursor, v.Cursor)
	}
	if m.Follower.Committee(1) == nil || m.Follower.Committee(3) != nil {
		t.Error("the committees are not those of epochs 1 and 2")
	}
	if v.IsStranger(members[0].Host.ID()) || !v.IsStranger("somebody") {
		t.Error("the view does not tell members from strangers")
	}
}

func TestAwaitingACursorEndsWhenTheChainReachesIt(t *testing.T) {
	c, members := testkit.New(t, 10)
	follower, cursor := members[0].Follower, chain.Cursor{Checkpoint: 2}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if follower.AwaitCursor(ended, cursor) == nil {
		t.Error("a cursor beyond the chain counts as reached")
	}
	c.Certify(t, "a blob", 3)
	testkit.Check(t, follower.AwaitCursor(t.Context(), cursor))
}
