package rules

import (
	"bytes"
	"maps"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// stored registers and certifies a blob for one epoch.
func (l *ledger) stored(kept bool) *pb.Object {
	l.t.Helper()
	tx := l.certifyTx(l.want(nil, register(1, 1, nil)))
	tx.GetCertify().Keep = kept
	return l.want(nil, tx)
}

func (l *ledger) wantCertified(o *pb.Object, end uint32, kept bool) {
	l.t.Helper()
	events := must(l.net.ParseEvents(nil, l.events...))
	if got, ok := events[len(events)-1].Body.(chain.BlobCertified); !ok || got.Object != chain.ObjectID(o.Id) || got.End != chain.Epoch(end) || got.Kept != kept {
		l.t.Fatalf("got events %+v, want end %d and kept %v", events, end, kept)
	}
}

func TestAKeptBlobOutlivesEveryEpochUntouched(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.want(nil, upgrade(keeping))
	o := l.stored(true)
	l.wantCertified(o, 6, true)
	key := tableObject.key(o.Id)
	record := l.store.Get(key)
	for range 12 {
		l.nextEpoch()
	}
	listed, _, err := List(l.store, &pb.List{Owner: o.Owner}, 10)
	if err != nil || len(listed) != 1 || listed[0].Storage.End != 18 || l.View().State.Used != o.Storage.Charge || !bytes.Equal(record, l.store.Get(key)) {
		t.Fatalf("listed %v (%v), with %d bytes used", listed, err, l.View().State.Used)
	}
	l.events = must(RecordEvents(&pb.Record{Key: key, Value: record}, l.system.Epoch))
	l.wantCertified(o, 18, true)
	if l.want(nil, extend(o, 1)).Storage.End != 18 || len(l.events) != 0 {
		t.Fatal("an extension changed a kept blob")
	}

	l.want(nil, keep(o, false))
	l.wantCertified(o, 18, false)
	if l.want(nil, keep(o, false)); len(l.events) != 0 {
		t.Fatal("a repeat was no repeat")
	}
	for range 5 {
		l.nextEpoch()
	}
	if l.want(chain.ErrExpired, keep(o, true)); l.View().State.Used != 0 {
		t.Fatalf("%d bytes are used by nothing", l.View().State.Used)
	}
}

func TestOnlyItsOwnerEndsAKeptBlob(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.want(nil, upgrade(keeping))
	l.want(chain.ErrNotCertified, keep(l.want(nil, register(1, 1, nil)), true))
	o := l.stored(false)
	l.want(nil, keep(o, true))
	l.wantCertified(o, 6, true)
	l.want(nil, allow(operator))
	l.want(nil, &pb.Transaction{Call: &pb.Transaction_Transfer{Transfer: &pb.Transfer{Object: o.Id, To: address(operator)}}})
	l.want(nil, &pb.Transaction{Call: &pb.Transaction_Revoke{Revoke: &pb.Revoke{Account: address(operator)}}})
	l.want(chain.ErrNotOwner, keep(o, false))
	l.want(chain.ErrNotOwner, remove(o))
	if outcome := l.run(l.sign(stranger, keep(o, false))); outcome.Logged || !isKept(must(GetObject(l.store, o.Id))) {
		t.Fatal("a stranger reached the log, or the blob is no longer kept")
	}
	l.wantOf(nil, l.sign(operator, keep(o, false))) // though it may not write
	l.wantOf(chain.ErrNotAllowed, l.sign(operator, keep(o, true)))
}

func TestStoredBytesNeedNoFreeCapacityAgain(t *testing.T) {
	l := newLedger(t, 10, 0)
	o := l.stored(false)
	l.wantOf(nil, l.announceTx(0, founder, 1))
	if err := l.run(l.sign(founder, extend(o, 1))).Err; CodeOf(err) != pb.Code_NETWORK_FULL || !strings.Contains(err.Error(), "walrus upgrade-network") {
		t.Fatalf("under the first rules: %v", err)
	}
	l.want(nil, upgrade(keeping))
	for _, tx := range []*pb.Transaction{extend(o, 1), keep(o, true), keep(o, false), keep(o, true)} {
		l.want(nil, tx)
	}
	l.want(chain.ErrNetworkFull, register(1, 1, nil))
	if l.want(nil, remove(o)); l.View().State.Used != minCharge {
		t.Fatalf("%d bytes are used by a spare reservation", l.View().State.Used)
	}
}

func TestTheFirstRulesLogAndStoreNothingNew(t *testing.T) {
	l := newLedger(t, 10, 0)
	o := l.stored(true)
	if l.wantOf(nil, l.announceTx(1, operator, 0)); isKept(o) || l.node(peerID(1)).Rules != 0 {
		t.Fatal("a field that the first release ignores reached the state")
	}
	before, early := maps.Clone(l.store), l.sign(founder, keep(o, true))
	l.wantOf(chain.ErrCannotKeep, early)
	l.want(chain.ErrNotAllowed, upgrade(Newest+1))
	l.want(nil, upgrade(First))
	l.wantOf(chain.ErrNotAllowed, l.sign(operator, upgrade(Newest)))
	if !maps.EqualFunc(before, l.store, bytes.Equal) {
		t.Fatal("a call that the first release does not know changed the state")
	}

	// The first release reads this as a reservation, so it must be one here too.
	both := reserve(1, 1)
	both.Keep, both.Upgrade = []byte{0xff}, upgrade(Newest).Upgrade
	if l.want(nil, both).GetStorage() == nil || l.rules() != First {
		t.Fatal("an unknown field changed a known call")
	}
	l.want(nil, upgrade(keeping))
	l.wantOf(ErrStale, early)
}

func TestANodeIsAdmittedOnlyIfItKnowsTheRules(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.join(1)
	l.wantOf(nil, l.announceTx(2, operator, 0))
	l.want(nil, upgrade(keeping))
	l.want(nil, admit(1, 5))
	l.want(chain.ErrNotAllowed, admit(2, 0))
	l.claimed = 0
	l.wantOf(nil, l.announceTx(2, operator, 0))
	l.want(chain.ErrNotAllowed, admit(2, 0))
	l.claimed = keeping
	l.join(2)
}
