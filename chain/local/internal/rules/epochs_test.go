package rules

import (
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

func TestANodeRetiredAfterItsSelectionIsNotSeated(t *testing.T) {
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
	if err == nil || !strings.Contains(err.Error(), "retire them and advance again") || strings.Contains(err.Error(), peer.ID(peerID(2)).String()) {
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
