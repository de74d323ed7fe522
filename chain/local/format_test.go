package local

import (
	"bytes"
	"encoding/hex"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

var record = flag.Bool("record", false, "write the ledger fixture, if its directory does not exist")

// startFixtureNode starts the fixture's founder. It announces no address and no newer rules, so
// it logs nothing of its own accord.
func startFixtureNode(t *testing.T, ledger []byte, version uint32) *node {
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{1}, 32)))
	n := newNode(t, must(key, err), brisk)
	if ledger != nil {
		ok(t, os.WriteFile(filepath.Join(n.cfg.Dir, ledgerdb.FileName), ledger, 0o600))
	}
	n.host = newHost(t, key)
	n.cfg.Host, n.cfg.Genesis.EpochDuration = n.host, 100*365*24*time.Hour
	n.cfg.Genesis.Rules = rules.First
	n.cfg.Identity = Identity{Name: "fixture", BLS: chain.NewSecretKey([32]byte{2}), Wallet: chain.NewWallet([32]byte{3})}
	n.Ledger = must(Open(ledgerhook.With(t.Context(), ledgerhook.Settings{ClaimedRules: version}), n.cfg))
	return n
}

// A fixture holds a founder's ledger.db and, in exchanges.txt, requests (>) with
// their responses (<) in hex. A new format gets a new directory beside the others.
func TestEveryVersionIsStillOpenedAndAnswered(t *testing.T) {
	for version := uint32(rules.First); version <= rules.Newest; version++ {
		fixture := fmt.Sprintf("testdata/v%d", version)
		if _, err := os.Stat(fixture); err != nil && *record {
			recordFixture(t, fixture)
		}
		t.Run(fixture, func(t *testing.T) { checkFixture(t, fixture, version) })
	}
}

func checkFixture(t *testing.T, fixture string, version uint32) {
	ok(t, Inspect(fixture))
	founder := startFixtureNode(t, must(os.ReadFile(filepath.Join(fixture, ledgerdb.FileName))), version)
	k := dial(t, "", founder).link
	exchanges := strings.Split(string(must(os.ReadFile(filepath.Join(fixture, "exchanges.txt")))), ">")[1:]
	for _, exchange := range exchanges {
		messages := strings.Split(exchange, "<")
		decode := func(i int, m proto.Message) {
			ok(t, proto.Unmarshal(must(hex.DecodeString(strings.TrimSpace(messages[i]))), m))
		}
		req := &pb.Request{}
		decode(0, req)
		for i, got := range converse(t, k, req, len(messages)-1) {
			want := &pb.Response{}
			decode(1+i, want)
			if got.Message = ""; !proto.Equal(got, want) {
				t.Errorf("response %d to %v is\n%v, want\n%v", i, req, got, want)
			}
		}
	}
	blobs := must(founder.Account().Blobs(t.Context()))
	if len(exchanges) == 0 || len(blobs) != 2 || founder.state().Rules != version {
		t.Fatalf("%d exchanges and %d blobs under rules %d", len(exchanges), len(blobs), founder.state().Rules)
	}
	member := plainNode(t).boot(founder) // executes the old log again
	member.sees(blobs[0])
	member.sees(founder.register())
}

// The fixture is each voter's ledger.db, with two registrations that the four have decided.
func TestALedgerOfFourVotersIsStillOpenedAndContinued(t *testing.T) {
	t.Parallel()
	const fixture = "testdata/v3-voters"
	var nodes []*node
	for i := range byte(4) {
		key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{10 + i}, 32)))
		n := newNode(t, must(key, err), brisk)
		n.cfg.Genesis.EpochDuration = 100 * 365 * 24 * time.Hour
		n.cfg.Identity = Identity{Name: "fixture", BLS: chain.NewSecretKey([32]byte{20 + i}), Wallet: chain.NewWallet([32]byte{30 + i})}
		nodes = append(nodes, n)
	}
	if _, err := os.Stat(fixture); err != nil && *record {
		ok(t, os.Mkdir(fixture, 0o750))
		found(t, nodes...)
		awaitVoters(t, nodes, nodes...)
		nodes[0].register()
		nodes[0].register()
		settle(t, nodes...)
		for i, n := range nodes {
			n.shutDown()
			ok(t, os.Mkdir(filepath.Join(fixture, fmt.Sprint(i)), 0o750))
			copyLedger(t, n.dir, filepath.Join(fixture, fmt.Sprint(i)))
		}
		return
	}
	for i, n := range nodes {
		ok(t, os.CopyFS(n.cfg.Dir, os.DirFS(filepath.Join(fixture, fmt.Sprint(i)))))
		ok(t, Inspect(n.cfg.Dir))
		n.boot(nodes[:i]...)
	}
	blobs := must(nodes[0].Account().Blobs(t.Context()))
	if len(blobs) != 2 {
		t.Fatalf("there are %d blobs", len(blobs))
	}
	awaitVoters(t, nodes, nodes...)
	member := plainNode(t).boot(nodes[1]) // checks the old commits
	member.sees(blobs[0])
	member.sees(nodes[2].register())
}

// copyLedger copies a ledger.db without its unused end.
func copyLedger(t *testing.T, from, to string) {
	db := must(bbolt.Open(filepath.Join(from, ledgerdb.FileName), 0o600, nil))
	ok(t, db.View(func(tx *bbolt.Tx) error { return tx.CopyFile(filepath.Join(to, ledgerdb.FileName), 0o600) }))
	ok(t, db.Close())
}

func converse(t *testing.T, k *link, req *pb.Request, count int) (responses []*pb.Response) {
	conn := must(k.open(t.Context(), k.net.Founder, req))
	defer conn.Reset()
	for range count {
		responses = append(responses, must(receive(conn, callTimeout)))
	}
	return responses
}

// recordFixture makes a history that begins under the first rules and ends under the newest.
func recordFixture(t *testing.T, fixture string) {
	ok(t, os.Mkdir(fixture, 0o750))
	ctx, founder := t.Context(), startFixtureNode(t, nil, rules.Newest)
	k, account := dial(t, "", founder).link, founder.Account()
	blob := founder.register()
	ok(t, errOf(account.Certify(ctx, blob.ID, certificate(blob, founder))))
	ok(t, errOf(account.Extend(ctx, blob.ID, 1)))
	ok(t, errOf(account.Delete(ctx, founder.register().ID)))
	must(account.Upgrade(ctx))
	settle(t, founder)
	ok(t, errOf(account.SetKept(ctx, blob.ID, true)))
	released := founder.register()
	ok(t, errOf(account.CertifyKept(ctx, released.ID, certificate(released, founder))))
	ok(t, errOf(account.SetKept(ctx, released.ID, false)))
	must(account.SetAttributes(ctx, blob.ID, []chain.Attribute{{Key: chain.NameAttribute, Value: "a.txt"}}))
	ok(t, account.Allow(ctx, chain.Address{4}))
	ok(t, account.Revoke(ctx, chain.Address{5}))
	ok(t, account.AddAdministrator(ctx, chain.Address{6}))
	changeEpoch(t, founder)
	id, owner := k.net.ID[:], account.Address()
	reserve, _ := rules.SignTransaction(founder.identity.Wallet, &pb.Transaction{
		Network: id, Sender: owner[:], Anchor: founder.height(), Nonce: nonce(),
		Call: &pb.Transaction_Reserve{Reserve: &pb.Reserve{Size: 5000, Epochs: 2}},
	})

	var text []byte
	for _, req := range []*pb.Request{
		{Network: id, Call: &pb.Request_Submit{Submit: reserve}}, // first, since it changes the ledger once
		{Call: &pb.Request_GetState{GetState: &pb.GetState{}}},
		{Network: id, Call: &pb.Request_GetObject{GetObject: blob.ID[:]}},
		{Network: id, Call: &pb.Request_GetObject{GetObject: id}},
		{Network: id, Call: &pb.Request_List{List: &pb.List{Owner: owner[:]}}},
		{Network: id, Call: &pb.Request_Forward{Forward: &pb.Forward{Request: rules.Encode(k.headRequest())}}},
		{Network: id, Call: &pb.Request_GetTip{GetTip: &pb.GetTip{}}},
		{Network: id, Call: &pb.Request_List{List: &pb.List{BlobId: blob.BlobID[:], Kept: true}}},
		{Network: id, Call: &pb.Request_GetAttributes{GetAttributes: &pb.GetAttributes{Objects: [][]byte{blob.ID[:], id}}}},
		{Network: id, Call: &pb.Request_GetEras{GetEras: &pb.GetEras{}}},
		{Network: id, Call: &pb.Request_GetDecided{GetDecided: &pb.GetDecided{}}},
		{Network: id, Rules: rules.Newest, Call: &pb.Request_Follow{Follow: &pb.Follow{}}},
		{Network: id, Rules: rules.Newest, Call: &pb.Request_GetSnapshot{GetSnapshot: &pb.GetSnapshot{}}},
	} {
		count := 1
		if req.GetFollow() != nil || req.GetGetSnapshot() != nil {
			count = 2
		}
		text = fmt.Appendf(text, "> %x\n", rules.Encode(req))
		for _, resp := range converse(t, k, req, count) {
			resp.Message = "" // the wording is free to change
			text = fmt.Appendf(text, "< %x\n", rules.Encode(resp))
		}
	}
	ok(t, os.WriteFile(filepath.Join(fixture, "exchanges.txt"), text, 0o600))
	founder.shutDown()
	copyLedger(t, founder.dir, fixture)
}
