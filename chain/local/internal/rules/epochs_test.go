package rules

import (
	"errors"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

func (l *ledger) join(nodes ...int) {
	l.t.Helper()
	for _, i := range nodes {
		l.wantOf(nil, l.announceTx(i, operator, 0))
		l.want(nil, admit(i, 0))
	}
}

func TestANodeRetiredAfterItsSelectionIsNoMember(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.join(1)
	if l.tick(500); len(l.next.Seats) != 2 {
		t.Fatal("the node was not selected")
	}
	l.want(nil, retire(1))
	if l.tick(1000); l.system.Epoch != 2 || len(l.current.Seats) != 1 {
		t.Fatalf("epoch %d has %d members", l.system.Epoch, len(l.current.Seats))
	}
}

func TestAChangeThatWaitsForRetiredNodesIsSuperseded(t *testing.T) {
	l := newLedger(t, 12, 0)
	l.join(1, 2, 3)
	l.want(nil, advance())
	stuck := l.View().State
	l.join(4)
	l.want(nil, retire(2))
	err := l.run(l.sign(founder, advance())).Err // the rest could still make a quorum
	if err == nil || !strings.Contains(err.Error(), "`walrus retire` it and advance again") || strings.Contains(err.Error(), peer.ID(peerID(2)).String()) {
		t.Fatalf("with one node retired: %v", err)
	}
	l.want(nil, retire(3))
	l.want(nil, advance())

	state := l.View().State
	if state.Epoch != 3 || !state.Changing || len(state.Current.Members) != 2 || state.Previous.Epoch != 2 || state.Previous.ShardsOf(peer.ID(peerID(0))).Len() != 12 {
		t.Fatalf("state %+v, previous %+v", state, state.Previous)
	}
	for _, m := range state.Current.Members {
		if had := stuck.Current.ShardsOf(m.PeerID); had.Empty() || !had.Minus(m.Shards).Empty() || m.Shards.Len() != 6 {
			t.Errorf("%s had shards %v, and has %v", m.Name, had, m.Shards)
		}
	}
	if !proto.Equal(Load(l.net, l.store).View().Wire, l.View().Wire) {
		t.Fatal("the stored committees are not the running ones")
	}
	l.want(chain.ErrChangeUnderWay, advance())
	if l.signal(); l.system.Changing {
		t.Fatal("the survivors did not end the change")
	}
}

func TestAChangeWithNoSurvivorGoesToTheAdmittedNodes(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.join(1)
	for _, tx := range []*pb.Transaction{retire(0), advance(), admit(0, 0), retire(1), advance()} {
		l.want(nil, tx)
	}
	if l.signal(); l.system.Changing || l.View().State.Current.ShardsOf(peer.ID(peerID(0))).Len() != 10 {
		t.Fatal("the founder did not get its shards back")
	}
}

// Three of four nodes are gone for good, and the founder cannot recover their blobs.
func TestAChangeLeftToTheFounderSaysWhatItWaitsFor(t *testing.T) {
	for _, stuckFirst := range []bool{false, true} {
		l := newLedger(t, 12, 0, 0, 0, 0)
		self := peer.ID(peerID(0))
		l.running = func(id peer.ID) bool { return id == self }
		waits := func(want, not string) {
			t.Helper()
			if err := l.run(l.sign(founder, advance())).Err; !errors.Is(err, chain.ErrChangeUnderWay) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), not) {
				t.Fatalf("got %v, want %q and not %q", err, want, not)
			}
		}
		if stuckFirst {
			l.tick(1000)
			l.want(nil, &pb.Transaction{Call: &pb.Transaction_SyncDone{SyncDone: &pb.SyncDone{PeerId: peerID(0), Epoch: 2}}})
			waits("does not hear from", self.String())
		}
		for _, tx := range []*pb.Transaction{retire(1), retire(2), retire(3), advance()} {
			l.want(nil, tx)
		}
		waits("running, but lack blobs for their shards: "+self.String(), "does not hear from")
		waits("`walrus upgrade-network`", "half a minute")
		l.want(nil, upgrade(keeping))
		waits("half a minute", "upgrade-network")
		if l.signal(); l.system.Changing || l.View().State.Current.ShardsOf(self).Len() != 12 || len(l.previous.Seats) != 4 {
			t.Fatalf("the founder's signal left state %+v", l.View().State)
		}
	}
}

const year = 365 * 24 * 3600 * 1000

// expectAt logs an entry at each time, and checks the epoch after it.
func (l *ledger) expectAt(epoch uint32, times ...int64) {
	l.t.Helper()
	for _, now := range times {
		if l.tick(now); l.system.Epoch != epoch {
			l.t.Fatalf("at %d it is epoch %d, want %d", now, l.system.Epoch, epoch)
		}
	}
}

func TestASlowClockShortensNoEpoch(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.expectAt(2, 50*year)
	l.signal()
	l.expectAt(2, 10, 600, 40*year, 50*year+999) // corrected in two steps
	l.expectAt(3, 50*year+1000)

	l.tick(10) // slow as the change ends
	l.signal()
	l.expectAt(3, 20, 50*year+1999)
	l.expectAt(4, 50*year+2000)
}

func TestAJumpForwardDoesNotStopEpochs(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.expectAt(2, 50*year)
	l.signal()
	if !l.IsDue(5000) {
		t.Fatal("an idle founder would not notice that its clock was corrected")
	}
	l.expectAt(2, 5000, 5999)
	l.expectAt(3, 6000)
	if l.signal(); l.system.EpochStart != 6000 || l.IsDue(6001) {
		t.Fatalf("the epoch after the correction starts at %d", l.system.EpochStart)
	}
}
