package rules

import (
	"bytes"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// FuzzTransaction signs what it is given, so that it gets past the signature to the rules.
func FuzzTransaction(f *testing.F) {
	l := newLedger(f, 10, 0)
	blob := l.want(nil, register(1, 1, nil))
	announce := &pb.Transaction{Call: &pb.Transaction_Announce{Announce: announcement(1, founder, 5, nil)}}
	for _, tx := range []*pb.Transaction{
		reserve(1, 1), register(1, 1, nil), l.certifyTx(blob), extend(blob, 1), remove(blob), admit(0, 1), retire(0), allow(stranger), advance(), announce,
		keep(blob, true), keep(blob, false), upgrade(Newest), setAttributes(blob, "a", "b"), removeAttributes(blob, "a"), named(register(1, 1, nil), "a"),
	} {
		f.Add(Encode(tx))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		l := newLedger(t, 10, 0)
		l.want(nil, register(1, 1, nil))
		if len(body)%2 == 0 {
			l.want(nil, upgrade(Newest))
		}
		l.wantOf(ErrMalformed, append([]byte{0}, body...))
		_, _ = l.net.ParseTransaction(body)
		tx := &pb.Transaction{}
		if proto.Unmarshal(body, tx) != nil {
			return
		}
		if outcome := l.run(l.sign(founder, tx)); outcome.Logged && outcome.Result.Code == pb.Code_UNAVAILABLE {
			t.Fatalf("a refusal has no code: %v", outcome.Err)
		}
		if !proto.Equal(Load(l.net, l.store).View().Wire, l.View().Wire) {
			t.Fatal("the machine and its store disagree")
		}
	})
}

func FuzzProfile(f *testing.F) {
	good := announcement(1, operator, 5, nil)
	f.Add(good.Profile.Body, good.PeerKey, good.Possession)
	f.Fuzz(func(t *testing.T, profile, key, possession []byte) {
		hash := profileHash(profile, nil)
		signed := &pb.Signed{Body: profile, Signature: must(peerKey(1).Sign(hash[:]))}
		if node, err := parseAnnounce(&pb.Announce{Profile: signed, PeerKey: key, Possession: possession}, nil); err == nil {
			if _, err := parseNode(node); err != nil {
				t.Fatalf("an accepted announcement cannot be shown: %v", err)
			}
		}
	})
}

func FuzzGenesis(f *testing.F) {
	f.Add(newLedger(f, 10, 0).net.Genesis)
	f.Fuzz(func(t *testing.T, genesis []byte) {
		if net, err := ParseNetwork(genesis); err == nil && (net.Shards < 4 || net.EpochDuration <= 0 || net.Founder.Validate() != nil) {
			t.Fatalf("accepted %+v", net)
		}
	})
}

func FuzzEntry(f *testing.F) {
	net, transactions := newLedger(f, 10, 0).net, [][]byte{{1}, {2, 3}}
	header := must(SignHeader(peerKey(0), &pb.Header{Network: net.ID[:], Height: 2, TransactionsHash: TransactionsHash(transactions)}))
	good := Entry{Header: header, Transactions: transactions}.Bytes()
	f.Add(good)
	f.Fuzz(func(t *testing.T, raw []byte) {
		if entry, err := net.ParseEntry(raw); err == nil && !bytes.Equal(entry.Bytes(), good) {
			t.Fatalf("accepted an entry that was never signed: %x", raw)
		}
	})
}

// FuzzResponse covers all that a client reads.
func FuzzResponse(f *testing.F) {
	l := newLedger(f, 10, 0, 0)
	l.nextEpoch()
	f.Add(Encode(&pb.Response{State: l.View().Wire, Objects: []*pb.Object{l.want(nil, register(1, 1, nil))}, Message: "text"}))
	f.Fuzz(func(t *testing.T, raw []byte) {
		resp := &pb.Response{}
		if proto.Unmarshal(raw, resp) != nil {
			return
		}
		if view, err := l.net.ParseView(resp.State, nil); err == nil {
			shards := 0
			for _, member := range view.State.Current.Members {
				shards += member.Shards.Len()
			}
			if shards != l.net.Shards {
				t.Fatalf("accepted a committee of %d shards", shards)
			}
		}
		for _, o := range append(resp.Objects, resp.Result.GetObject()) {
			if blob, err := ParseBlob(o); err == nil && blob.Size < 0 {
				t.Fatalf("accepted %+v", blob)
			}
		}
		for _, record := range resp.Records {
			if blob, ok := RecordBlob(record); ok && blob.Size < 0 {
				t.Fatalf("accepted %+v", blob)
			}
		}
		if _, err := l.net.ParseAnswer(nil, resp.Forwarded); err == nil || (ErrorOf(resp.Code, resp.Message) == nil) != (resp.Code == pb.Code_OK) {
			t.Fatal("accepted a forged answer, or took a refusal for success")
		}
	})
}
