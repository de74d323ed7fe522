package rules

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

// encoded is EncodeAttributes without its checks.
func encoded(words ...string) []byte {
	record := &pb.Attributes{}
	for _, a := range chaintest.Attributes(words...) {
		record.Attributes = append(record.Attributes, &pb.Attribute{Key: []byte(a.Key), Value: []byte(a.Value)})
	}
	return Encode(record)
}

func setAttributes(o *pb.Object, words ...string) *pb.Transaction {
	return &pb.Transaction{ChangeAttributes: Encode(&pb.ChangeAttributes{Object: o.Id, Set: encoded(words...)})}
}

func removeAttributes(o *pb.Object, keys ...string) *pb.Transaction {
	return &pb.Transaction{ChangeAttributes: must(EncodeRemoval(chain.ObjectID(o.Id), keys))}
}

func named(registration *pb.Transaction, name string) *pb.Transaction {
	registration.GetRegister().Attributes = encoded(chain.NameAttribute, name)
	return registration
}

func TestOlderRulesNeitherReadNorStoreAttributes(t *testing.T) {
	for _, version := range []uint32{First, keeping} {
		l := newLedger(t, 10, 0)
		l.want(nil, upgrade(version))
		plain := l.want(nil, register(1, 1, nil))
		for _, name := range []string{"a", "\xff"} {
			if o := l.want(nil, named(register(1, 1, nil), name)); o.Storage.Charge != plain.Storage.Charge || l.store.count(tableAttributes) != 0 {
				t.Fatalf("under rules %d a field that older nodes ignore reached the state", version)
			}
		}
		before, early := maps.Clone(l.store), l.sign(founder, setAttributes(plain, "a", "b"))
		if l.wantOf(chain.ErrNoAttributes, early); !maps.EqualFunc(before, l.store, bytes.Equal) {
			t.Fatalf("under rules %d a call that older nodes do not know changed the state", version)
		}
		both := upgrade(Voting) // older nodes read this as an upgrade
		both.ChangeAttributes = []byte{0xff}
		l.want(nil, both)
		l.wantOf(ErrStale, early)
		l.want(nil, setAttributes(plain, "a", "b"))
	}
}

func TestAttributesAreBoundedAndCharged(t *testing.T) {
	l := newLedger(t, 10, 0)
	l.want(nil, upgrade(Voting))
	o := l.stored(true)
	bare := l.View().State.Used
	var words []string
	for i := range maxAttributes {
		words = append(words, fmt.Sprintf("%02d", i), strings.Repeat("x", maxAttributeBytes/maxAttributes-2))
	}
	l.want(nil, setAttributes(o, words...))
	if got, want := l.View().State.Used-bare, uint64(33+len(encoded(words...))); got != want {
		t.Fatalf("a record of %d bytes is charged %d", want, got)
	}
	l.want(chain.ErrBadAttributes, setAttributes(o, "00", words[1]+"x"))
	l.want(chain.ErrBadAttributes, setAttributes(o, "00", "", "new", ""))
	l.want(chain.ErrBadAttributes, setAttributes(o, "00", "\xff"))
	l.want(chain.ErrBadAttributes, named(register(1, 1, nil), strings.Repeat("x", maxAttributeBytes)))

	l.wantOf(nil, l.announceTx(0, founder, 1))
	l.want(nil, setAttributes(o, "00", ""))
	l.want(chain.ErrNetworkFull, setAttributes(o, "00", "x"))
	if l.want(nil, removeAttributes(o)); l.View().State.Used != bare || l.store.count(tableAttributes) != 0 {
		t.Fatalf("%d bytes are used, and %d were before", l.View().State.Used, bare)
	}
}

func TestAttributesGoWithTheirObjectAndNoSooner(t *testing.T) {
	l := newLedger(t, 10, 0)
	left := func(want int, after string) {
		t.Helper()
		if got := l.store.count(tableAttributes); got != want {
			t.Fatalf("after %s, %d objects have attributes, want %d", after, got, want)
		}
	}
	l.want(nil, upgrade(Voting))
	l.want(nil, allow(operator))
	l.wantOf(nil, l.sign(operator, named(register(1, 1, nil), "revoked")))
	deleted, expiring, kept := l.want(nil, named(register(1, 1, nil), "a")), l.want(nil, named(register(1, 1, nil), "b")), l.want(nil, named(register(1, 1, nil), "c"))
	for _, tx := range []*pb.Transaction{l.certifyTx(kept), extend(kept, 1), keep(kept, true), keep(kept, false), keep(kept, true)} {
		l.want(nil, tx)
	}
	left(4, "extending and keeping")
	l.want(nil, remove(deleted))
	left(3, "a deletion")
	l.want(nil, &pb.Transaction{Call: &pb.Transaction_Revoke{Revoke: &pb.Revoke{Account: address(operator)}}})
	left(2, "a revocation")
	l.nextEpoch()
	l.want(chain.ErrExpired, setAttributes(expiring, "a", "b"))
	left(2, "the expiry of an object that is still listed")
	for range listExpiredFor + 1 {
		l.nextEpoch()
	}
	left(1, "the sweep")
}

func TestAReadOfAttributesIsBounded(t *testing.T) {
	for _, objects := range [][][]byte{{{1}}, slices.Repeat([][]byte{make([]byte, 32)}, MaxAttributeReads+1)} {
		if _, err := GetAttributes(memory{}, &pb.GetAttributes{Objects: objects}); !errors.Is(err, ErrMalformed) {
			t.Errorf("%d IDs of %d bytes gave %v", len(objects), len(objects[0]), err)
		}
	}
}

func FuzzAttributes(f *testing.F) {
	f.Add(encoded("name", "a.txt", "", ""))
	f.Add(encoded("name", "\xff"))
	f.Add([]byte{0x0a, 0xff})
	f.Fuzz(func(t *testing.T, raw []byte) {
		list, err := ParseAttributes(raw)
		if err != nil {
			if CodeOf(err) != pb.Code_BAD_ATTRIBUTES {
				t.Fatalf("the refusal has another code: %v", err)
			}
			return
		}
		if again, err := ParseAttributes(must(EncodeAttributes(list))); err != nil || !slices.Equal(again, list) {
			t.Fatalf("%q came back as %q (%v)", list, again, err)
		}
	})
}
