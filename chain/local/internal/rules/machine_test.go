package rules

import (
	"bytes"
	"errors"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/codec"
)

func TestATransactionIsExecutedAtMostOnce(t *testing.T) {
	l := newLedger(t, 10, 0)
	raw := l.sign(founder, reserve(1, 1))
	first := l.wantOf(nil, raw)
	l.height += AnchorWindow - 2 // the last entry that could execute it is next
	if again := l.run(raw); again.Logged || again.Err != nil || !proto.Equal(again.Result, first) {
		t.Fatalf("the second time gave %+v, and the first %v", again, first)
	}
	l.tick(0)
	l.wantOf(ErrStale, raw)
	if objects, results := l.store.count(tableObject), l.store.count(tableResult); objects != 1 || results != 0 {
		t.Fatalf("%d objects, %d results", objects, results)
	}
	l.height += 10
	early := l.sign(founder, reserve(1, 1))
	l.height -= 10
	l.wantOf(ErrStale, early)
}

func TestARefusedTransactionCannotBeReplayedLater(t *testing.T) {
	l := newLedger(t, 10, 0)
	admission, write := l.sign(founder, admit(1, 0)), l.sign(stranger, reserve(1, 1))
	memberWrite := l.sign(operator, reserve(1, 1))
	l.wantOf(chain.ErrNotMember, admission)
	before := maps.Clone(l.store)
	l.wantOf(chain.ErrNotAllowed, write)
	if !maps.EqualFunc(before, l.store, bytes.Equal) {
		t.Fatal("a stranger changed the state")
	}
	l.wantOf(nil, l.announceTx(1, operator, 0))
	l.wantOf(chain.ErrNotMember, admission)
	l.want(nil, allow(stranger))
	l.want(nil, admit(1, 0))
	l.wantOf(ErrStale, write)
	l.wantOf(ErrStale, memberWrite)
	l.wantOf(nil, l.sign(stranger, reserve(1, 1)))
}

func TestWhoMayWrite(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.want(nil, allow(stranger))
	for _, tx := range []*pb.Transaction{admit(0, 5), retire(0), allow(operator), revoke(operator), advance()} {
		l.wantOf(chain.ErrNotAllowed, l.sign(stranger, tx))
	}
	signal := &pb.Transaction{Call: &pb.Transaction_SyncDone{SyncDone: &pb.SyncDone{PeerId: peerID(0), Epoch: 1}}}
	l.wantOf(chain.ErrNotMember, l.sign(stranger, signal))

	write := func(want error) { t.Helper(); l.wantOf(want, l.sign(operator, reserve(1, 1))) }
	l.wantOf(nil, l.announceTx(1, operator, 0))
	write(chain.ErrNotAllowed)
	l.want(chain.ErrNotMember, retire(1))
	l.want(nil, admit(1, 0))
	write(nil)
	l.nextEpoch()
	l.want(nil, retire(1))
	l.want(nil, retire(1))
	write(nil) // it still has shards
	l.nextEpoch()
	write(chain.ErrNotAllowed)
}

func TestForgedTransactionsAreRefused(t *testing.T) {
	l := newLedger(t, 10, 0)
	resign := func(w *chain.Wallet, tx *pb.Transaction, change func(*pb.Transaction)) []byte {
		change(l.envelope(w, tx))
		raw, _ := SignTransaction(w, tx)
		return raw
	}
	announce := func(change func(*pb.Announce, *pb.Transaction)) []byte {
		return resign(stranger, &pb.Transaction{}, func(tx *pb.Transaction) {
			a := announcement(1, stranger, 0, tx)
			tx.Call = &pb.Transaction_Announce{Announce: a}
			change(a, tx)
		})
	}
	good := l.sign(founder, reserve(1, 1))
	for i := range good {
		tampered := slices.Clone(good)
		tampered[i] ^= 1
		if _, err := l.net.ParseTransaction(tampered); err == nil {
			t.Fatalf("a flipped bit in byte %d went unnoticed", i)
		}
	}
	l.wantOf(ErrWrongNetwork, resign(founder, reserve(1, 1), func(tx *pb.Transaction) { tx.Network = make([]byte, 32) }))
	othersProof := possessions()[operator]
	for name, raw := range map[string][]byte{
		"another sender":   resign(stranger, advance(), func(tx *pb.Transaction) { tx.Sender = address(founder) }),
		"no nonce":         resign(founder, advance(), func(tx *pb.Transaction) { tx.Nonce = nil }),
		"no call":          l.sign(founder, &pb.Transaction{}),
		"a short ID":       l.sign(founder, remove(&pb.Object{Id: []byte{1}})),
		"oversized":        announce(func(a *pb.Announce, _ *pb.Transaction) { a.PeerKey = make([]byte, MaxTransactionSize) }),
		"another peer":     announce(func(a *pb.Announce, tx *pb.Transaction) { a.PeerKey = announcement(0, stranger, 0, tx).PeerKey }),
		"a copied proof":   announce(func(a *pb.Announce, _ *pb.Transaction) { a.Possession = othersProof[:] }),
		"an older profile": announce(func(_ *pb.Announce, tx *pb.Transaction) { tx.Nonce[0]++ }),
		"another account": announce(func(_ *pb.Announce, tx *pb.Transaction) {
			tx.Call = &pb.Transaction_Announce{Announce: announcement(1, operator, 0, tx)}
		}),
	} {
		if err := l.run(raw).Err; !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
	l.wantOf(nil, announce(func(*pb.Announce, *pb.Transaction) {}))
}

func TestTheTimerFollowsTheContracts(t *testing.T) {
	l := newLedger(t, 10, 0)
	expect := func(now, due int64, want ...pb.Event_Kind) {
		t.Helper()
		var got []pb.Event_Kind
		for _, event := range l.tick(now) {
			got = append(got, event.Kind)
		}
		if !slices.Equal(got, want) || l.Due() != due {
			t.Fatalf("at %d: events %v, due at %d; want %v, %d", now, got, l.Due(), want, due)
		}
	}
	expect(499, 500)
	expect(500, 1000, pb.Event_SELECTED)
	l.wantOf(nil, l.announceTx(1, operator, 0))
	l.want(nil, admit(1, 0)) // too late for this change
	expect(1000, math.MaxInt64, pb.Event_CHANGE_START)
	expect(9000, math.MaxInt64)
	if l.signal(); len(l.current.Seats) != 1 {
		t.Fatal("a node admitted after the selection is in the committee")
	}
	expect(9001, 9500)
	expect(99000, math.MaxInt64, pb.Event_SELECTED, pb.Event_CHANGE_START)
	l.signal()

	expect(99500, 100000, pb.Event_SELECTED)
	l.wantOf(nil, l.announceTx(2, operator, 0))
	l.want(nil, admit(2, 0))
	if l.want(nil, advance()); len(l.current.Seats) != 3 {
		t.Fatal("advancing did not select afresh")
	}
}

func TestCapacityIsWhatAQuorumCanHold(t *testing.T) {
	for _, c := range []struct {
		capacities []uint64
		want       uint64
	}{
		{[]uint64{1000}, 1000},
		{[]uint64{10, 400, 200, 300}, 800},
		{[]uint64{10, 0, 200, 0}, 800},
		{[]uint64{10, 0, 0, 0}, 0},
		{[]uint64{math.MaxUint64, math.MaxUint64}, 0},
	} {
		if got := newLedger(t, 100, c.capacities...).View().State.Capacity; got != c.want {
			t.Errorf("nodes of %v give capacity %d, want %d", c.capacities, got, c.want)
		}
	}
}

func TestReservationsAreChargedWhatNodesStore(t *testing.T) {
	layout := must(codec.NewLayout(1000, 1))
	each := uint64(1000*(layout.SliverSize(codec.Primary)+layout.SliverSize(codec.Secondary)) + 64*1000 + 32)
	l := newLedger(t, 1000, 2*each)
	short, long := l.want(nil, register(1, 1, nil)), l.want(nil, register(1, 2, nil))
	if used := l.View().State.Used; used != 2*each || short.Storage.Size != uint64(layout.EncodedSize()) {
		t.Fatalf("two blobs of %d bytes use %d", each, used)
	}
	l.want(chain.ErrNetworkFull, reserve(1, 1))
	l.want(chain.ErrBadSize, reserve(math.MaxUint64, 1))

	free := l.want(nil, remove(long))
	l.want(chain.ErrNetworkFull, register(1, 3, nil)) // the reservation is still an object
	l.wantOf(nil, l.announceTx(0, founder, 2*each+minCharge))
	long = l.want(nil, register(1, 3, nil))
	l.want(chain.ErrNetworkFull, register(1, 0, free.Id))
	l.want(nil, l.certifyTx(short))
	l.wantOf(nil, l.announceTx(0, founder, each))
	l.want(chain.ErrNetworkFull, extend(short, 1))
	l.wantOf(nil, l.announceTx(0, founder, 2*each))
	l.nextEpoch()
	l.want(nil, register(1, 0, free.Id))
	if l.nextEpoch(); l.View().State.Used != long.Storage.Charge {
		t.Fatalf("%d bytes are used by one blob of %d", l.View().State.Used, each)
	}
}

func TestExpiredObjectsAreDroppedInBoundedSteps(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.want(nil, register(1, 5, nil))
	for range sweepLimit + 10 {
		l.want(nil, register(1, 1, nil))
	}
	for range 1 + listExpiredFor {
		l.nextEpoch()
	}
	if n := l.store.count(tableObject); n != sweepLimit+11 {
		t.Fatalf("%d objects are still listed", n)
	}
	l.want(nil, advance())
	if n := l.store.count(tableObject); n != 11 || l.Due() != 0 || Load(l.net, l.store).Due() != 0 {
		t.Fatalf("%d objects are left after one entry, and the next is due at %d", n, l.Due())
	}
	l.tick(0)
	if n := l.store.count(tableObject) + l.store.count(tableExpiry) + l.store.count(tableOwnedBlob); n != 3 || l.Due() == 0 {
		t.Fatalf("%d records are left for one object, and the next entry is due at %d", n, l.Due())
	}
}

func TestAnInvalidBlobStaysRefused(t *testing.T) {
	l := newLedger(t, 10, 0)
	tx := register(1, 1, nil)
	certified, pending := l.want(nil, tx), l.want(nil, tx)
	l.want(nil, l.certifyTx(certified))
	cert := l.certificate(chain.Attestation{Epoch: 1, BlobID: codec.BlobID(pending.Blob.BlobId)}.Bytes())
	l.want(nil, &pb.Transaction{Call: &pb.Transaction_Invalidate{Invalidate: cert}})
	l.want(chain.ErrInvalidBlob, tx)
	l.want(chain.ErrInvalidBlob, l.certifyTx(pending))
	l.want(chain.ErrInvalidBlob, extend(certified, 1))
	l.want(nil, remove(certified))
	l.want(chain.ErrBadSize, register(-1, 1, nil))
	l.want(chain.ErrBadSize, register(codec.MaxBlobSize(10)+1, 1, nil))
}

func TestTheTablesOfNodesAreBounded(t *testing.T) {
	l := newLedger(t, 1000, 0)
	for i := 1; i <= maxIdle+5; i++ {
		l.wantOf(nil, l.announceTx(i, operator, 0))
	}
	if len(l.nodes) != 1+maxIdle || l.node(peerID(5)) != nil || l.node(peerID(6)) == nil {
		t.Fatalf("%d nodes, or not the newest", len(l.nodes))
	}
	l.want(ErrBadStake, admit(6, maxStake+1))
	l.want(nil, admit(6, 1))
	for i := 7; len(l.system.Active) < maxActive; i++ {
		l.want(nil, admit(i, 5))
	}
	l.want(ErrBadStake, admit(maxIdle, 1))
	l.want(nil, admit(maxIdle, 2))
	if !l.node(peerID(6)).Retired || !bytes.Equal(l.system.Active[1], l.node(peerID(maxIdle)).Id) {
		t.Fatal("the newcomer did not take the place of the smallest")
	}
	last := l.system.Active[maxActive-1]
	if l.want(nil, retire(7)); !bytes.Equal(l.system.Active[2], last) {
		t.Fatal("the last node did not take the retired one's place")
	}
}

// Whatever happens, a refusal changes nothing but its own result, the usage is
// the sum of the charges, and a machine loaded anew agrees with one that ran.
func TestRandomHistoriesKeepTheBooks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := newLedger(t, 10, 20_000)
		objects := []*pb.Object{l.want(nil, register(1, 2, nil))}
		l.want(nil, l.certifyTx(objects[0]))
		node, epochs := rapid.IntRange(0, 4), rapid.Uint32Range(0, 6)
		object := func() *pb.Object { return objects[rapid.IntRange(0, len(objects)-1).Draw(t, "object")] }
		run := func(raw []byte) {
			before := maps.Clone(l.store)
			outcome := l.run(raw)
			if o := outcome.Result.GetObject(); o != nil {
				objects = append(objects, o)
			}
			for key := range l.store {
				if table(key[0]) == tableResult {
					before[key] = l.store[key]
				}
			}
			if outcome.Err != nil && !maps.EqualFunc(before, l.store, bytes.Equal) {
				t.Fatalf("the state changed in spite of: %v", outcome.Err)
			}
		}
		do := func(tx *pb.Transaction) { run(l.sign(founder, tx)) }
		text := func(t *rapid.T) string { return strings.Repeat("x", rapid.IntRange(0, 5000).Draw(t, "length")) }
		t.Repeat(map[string]func(*rapid.T){
			"reserve":        func(t *rapid.T) { do(reserve(rapid.Uint64Max(30_000).Draw(t, "size"), epochs.Draw(t, "epochs"))) },
			"register":       func(t *rapid.T) { do(register(rapid.Int64Max(3000).Draw(t, "size"), epochs.Draw(t, "epochs"), nil)) },
			"reuse":          func(*rapid.T) { do(register(1, 0, object().Id)) },
			"extend":         func(t *rapid.T) { do(extend(object(), epochs.Draw(t, "epochs"))) },
			"delete":         func(*rapid.T) { do(remove(object())) },
			"keep":           func(t *rapid.T) { do(keep(object(), rapid.Bool().Draw(t, "kept"))) },
			"upgrade":        func(t *rapid.T) { do(upgrade(rapid.Uint32Range(keeping, Voting).Draw(t, "rules"))) },
			"name":           func(t *rapid.T) { do(setAttributes(object(), "name", text(t))) },
			"unname":         func(*rapid.T) { do(removeAttributes(object())) },
			"register named": func(t *rapid.T) { do(named(register(1, epochs.Draw(t, "epochs"), nil), text(t))) },
			"reuse named":    func(t *rapid.T) { do(named(register(1, 0, object().Id), text(t))) },
			"certify": func(t *rapid.T) {
				if o := object(); o.Blob != nil && len(l.current.Seats) == 1 {
					tx := l.certifyTx(o)
					tx.GetCertify().Keep = rapid.Bool().Draw(t, "kept")
					do(tx)
				}
			},
			"announce": func(t *rapid.T) {
				run(l.announceTx(node.Draw(t, "node"), founder, rapid.Uint64Max(50_000).Draw(t, "capacity")))
			},
			"admit":   func(t *rapid.T) { do(admit(node.Draw(t, "node"), rapid.Uint64Max(5000).Draw(t, "stake"))) },
			"retire":  func(t *rapid.T) { do(retire(node.Draw(t, "node"))) },
			"advance": func(*rapid.T) { do(advance()) },
			"signal":  func(*rapid.T) { l.signal() },
			"":        func(t *rapid.T) { checkBooks(t, l) },
		})
	})
}

func checkBooks(t *rapid.T, l *ledger) {
	if got, want := Load(l.net, l.store).View().Wire, l.View().Wire; !proto.Equal(got, want) {
		t.Fatalf("loaded %v, running %v", got, want)
	}
	var used [8]uint64
	for key, value := range l.store {
		if table(key[0]) == tableAttributes {
			if o, err := GetObject(l.store, []byte(key[1:])); err != nil || o.Storage.Charge < minCharge+attributesCharge(value) {
				t.Fatalf("attributes of %d bytes belong to %v (%v)", len(value), o, err)
			}
		}
		if o := new(pb.Object); table(key[0]) == tableObject {
			decode(value, o)
			for epoch := l.system.Epoch; epoch < o.Storage.End && !isKept(o) || isKept(o) && int(epoch-l.system.Epoch) < len(used); epoch++ {
				used[epoch-l.system.Epoch] += o.Storage.Charge
			}
		}
	}
	for ahead, want := range used {
		if got := l.used(l.system.Epoch + uint32(ahead)); got != want {
			t.Fatalf("%d epochs ahead %d bytes are booked, and the objects have %d", ahead, got, want)
		}
	}
	if n := l.store.count(tableObject); n != l.store.count(tableExpiry)+l.store.count(tableKept) || n != l.store.count(tableOwnedBlob)+l.store.count(tableReservation) {
		t.Fatalf("the indexes do not match %d objects", n)
	}
}

func TestErrorsSurviveTheWire(t *testing.T) {
	if len(sentinels) != len(pb.Code_name) {
		t.Fatalf("%d errors for %d codes", len(sentinels), len(pb.Code_name))
	}
	for _, sentinel := range sentinels[1:] {
		resp := Refusal(errors.Join(sentinel, errors.New("do \x1b[2J\xffthis")))
		err := ErrorOf(resp.Code, resp.Message)
		if !errors.Is(err, sentinel) || !strings.HasSuffix(err.Error(), "do  [2J?this") || len(Encode(resp)) == 0 {
			t.Errorf("%v came back as %q", sentinel, err)
		}
	}
	if ErrorOf(-1, "") == nil || ErrorOf(1000, "") == nil {
		t.Error("an unknown code is taken for success")
	}
}
