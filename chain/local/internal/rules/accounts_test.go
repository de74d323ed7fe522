package rules

import (
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/codec"
)

func revoke(w *chain.Wallet) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Revoke{Revoke: &pb.Revoke{Account: address(w)}}}
}

func TestAReservationIsBoundedAtBothEnds(t *testing.T) {
	l := newLedger(t, 10, 0)
	if l.want(nil, reserve(1, 1)); l.View().State.Used != minCharge {
		t.Fatalf("one byte is charged as %d", l.View().State.Used)
	}
	most := uint64(must(codec.NewLayout(10, codec.MaxBlobSize(10))).EncodedSize())
	l.want(chain.ErrBadSize, reserve(most+1, 1))
	l.want(nil, register(codec.MaxBlobSize(10), 0, l.want(nil, reserve(most, 1)).Id))
}

func TestRevokeLeavesOnlyCertifiedBlobs(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.join(1)
	write := func(tx *pb.Transaction) *pb.Object {
		t.Helper()
		return l.wantOf(nil, l.sign(operator, tx)).GetObject()
	}
	kept := write(register(1, 5, nil))
	write(l.certifyTx(kept))
	write(register(1, 1, nil)) // expired by the time of the revocation
	given := write(register(1, 5, nil))
	write(&pb.Transaction{Call: &pb.Transaction_Transfer{Transfer: &pb.Transfer{Object: given.Id, To: address(stranger)}}})
	for range sweepLimit {
		write(reserve(1, 5))
	}
	l.nextEpoch()
	l.nextEpoch()

	l.want(chain.ErrNotAllowed, revoke(founder))
	if !l.wantOf(nil, l.sign(founder, revoke(operator))).More || l.store.count(tableObject) != 3 {
		t.Fatalf("one transaction left %d objects, or did not say so", l.store.count(tableObject))
	}
	refused := l.sign(operator, reserve(1, 1))
	l.wantOf(chain.ErrNotAllowed, refused)
	if l.wantOf(nil, l.sign(founder, revoke(operator))).More || l.store.count(tableObject) != 1 || l.store.count(tablePending) != 0 {
		t.Fatalf("%d objects are left", l.store.count(tableObject))
	}
	if used := l.View().State.Used; used != kept.Storage.Charge {
		t.Fatalf("%d bytes are used by one blob of %d", used, kept.Storage.Charge)
	}
	l.nextEpoch() // its node still signals
	l.want(nil, allow(operator))
	l.wantOf(ErrStale, refused)
	write(extend(kept, 1))
}
