package upkeep_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/node/internal/testkit"
	"github.com/walrusd/walrusd/node/internal/upkeep"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// newOwner is a network whose every member confirms the shards in held.
type newOwner struct {
	gather.Network
	held codec.ShardSet
}

type holdings struct {
	gather.Member
	held codec.ShardSet
}

func (n newOwner) Member(chain.Member) gather.Member { return holdings{held: n.held} }

func (h holdings) Holdings(_ context.Context, queries []protocols.HoldingQuery, take func(int, protocols.Wanted)) error {
	for i := range queries {
		take(i, protocols.Wanted{h.held, h.held})
	}
	return nil
}

func TestAReviewFreesOnlyConfirmedShardsAndOnlyAfterTheChange(t *testing.T) {
	c, members := testkit.New(t, 10)
	m, blob := members[0], c.Certify(t, "a blob that changes hands", 9)
	m.Hold(t, blob)
	review := func(confirmed codec.ShardSet, kept int) {
		t.Helper()
		reviewer := upkeep.Reviewer{Custodian: m.Custodian, Follower: m.Follower, Writer: m.Writer, Network: newOwner{held: confirmed}}
		again, _, err := reviewer.Review(t.Context())
		if held := m.Blob(t, blob).Shards(); err != nil || held != codec.ShardRange(0, kept) || again != (kept > 4) {
			t.Fatalf("with %v confirmed the node holds %v, again is %t, and the error is %v", confirmed, held, again, err)
		}
	}
	c.StartChange(4)
	review(codec.ShardRange(4, 10), 10)
	c.EndChange()
	review(codec.ShardRange(7, 10), 7)
	review(codec.ShardRange(0, 10), 4)
}

func TestTheSweeperFreesABlobWhenItsLifetimeEnds(t *testing.T) {
	c, members := testkit.New(t, 10)
	m, ending, lasting := members[0], c.Certify(t, "ends", 2), c.Certify(t, "lasts", 3)
	m.Hold(t, ending)
	m.Hold(t, lasting)
	testkit.Go(t, upkeep.Sweeper{Custodian: m.Custodian, Follower: m.Follower}.Run)
	c.StartChange(10)
	chaintest.Eventually(t, func() error {
		if held := m.Blob(t, ending).Shards(); !held.Empty() {
			return fmt.Errorf("the node still holds shards %v", held)
		}
		return nil
	})
	if b := m.Blob(t, lasting); !b.Complete(codec.ShardRange(0, 10)) {
		t.Errorf("of the live blob it holds %+v", b.Held)
	}
}

func TestTheReviewerWalksAtAnEpochChangeOnlyIfTheNodeLosesShards(t *testing.T) {
	c, members := testkit.New(t, 10)
	m, blob := members[0], c.Certify(t, "a blob that stays, and then changes hands", 9)
	m.Hold(t, blob)
	reviewer := &upkeep.Reviewer{
		Custodian: m.Custodian, Follower: m.Follower, Writer: m.Writer, Network: newOwner{held: codec.ShardRange(0, 10)}, Wake: wait.NewWakeup(),
	}
	testkit.Go(t, reviewer.Run)
	settle := func() {
		m.Blob(t, blob)
		chaintest.Eventually(t, func() error {
			if reviewer.Wake.Send(); testkit.Must(m.Custodian.Position()).ReviewDue() {
				return errors.New("a review is due")
			}
			return nil
		})
		for range 3 { // the third goes through once the reviewer has acted on the first
			reviewer.Wake <- struct{}{}
		}
	}
	settle()
	// Any walk would remove this placeholder, which the registration outlasts.
	id := blob.Metadata().ID()
	testkit.Check(t, m.Custodian.Store.Update(func(tx *store.Tx) error { return tx.PutRef(id, 0, store.Ref{End: 8}) }))
	change := func(split, wantRefs int) {
		t.Helper()
		c.StartChange(split)
		c.EndChange()
		settle()
		testkit.Check(t, m.Custodian.Store.View(func(tx *store.Tx) error {
			if refs, held := testkit.Must(tx.Refs(id)), testkit.Must(tx.Holding(id)); len(refs) != wantRefs || held.Slivers[codec.Primary].Len() != split {
				t.Errorf("with %d shards the node has %+v, and holds %+v", split, refs, held)
			}
			return nil
		}))
	}
	change(10, 2)
	change(4, 1)
}
