package local

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

// storedFormat stops the node.
func (n *node) storedFormat() (format string) {
	n.shutDown()
	db := must(bbolt.Open(filepath.Join(n.dir, ledgerdb.FileName), 0, &bbolt.Options{ReadOnly: true}))
	ok(n.t, db.View(func(tx *bbolt.Tx) error {
		format = string(tx.Bucket([]byte("meta")).Get([]byte("version")))
		return nil
	}))
	ok(n.t, db.Close())
	return format
}

func TestAnUpgradeWaitsForEveryAdmittedNodeAndNoOther(t *testing.T) {
	t.Parallel()
	var nodes []*node
	for range 4 {
		nodes = append(nodes, newNode(t, newKey(crypto.Ed25519), brisk))
	}
	ctx, founder, late, away, retired := t.Context(), nodes[0], nodes[1], nodes[2], nodes[3]
	founder.cfg.Genesis.Rules, late.settings.ClaimedRules, retired.settings.ClaimedRules = rules.First, rules.First, rules.First
	found(t, nodes...)
	account, blob := dial(t, "", late).Account(founder.identity.Wallet), founder.register()
	ok(t, account.Retire(ctx, retired.id))
	must(account.AdvanceEpoch(ctx)) // nobody signals, so the change is stuck
	if format := away.storedFormat(); format != "1" {
		t.Fatalf("under the first rules the file has format %s", format)
	}

	height := founder.height()
	refused(t, errOf(account.SetKept(ctx, blob.ID, true)), chain.ErrCannotKeep, "walrus upgrade-network")
	_, err := account.Upgrade(ctx)
	refused(t, err, chain.ErrNotAllowed, "older walrusd runs on "+late.id.String(), "no answer from "+away.id.String())
	if founder.height() != height || strings.Contains(err.Error(), retired.id.String()) {
		t.Fatalf("a refusal was logged, or names a retired node: %v", err)
	}
	ok(t, account.Retire(ctx, away.id))
	late.shutDown()
	late.settings.ClaimedRules = 0
	settle(t, founder, late.boot(founder))
	_, err = late.Account().Upgrade(ctx)
	refused(t, err, chain.ErrNotAllowed, "only the founder")
	cursor := late.cursor()
	for range 2 {
		must(account.Upgrade(ctx))
	}
	if batch := must(late.Events(ctx, cursor)); batch.Events[0].Body != (chain.StateChanged{}) || late.state().Rules != rules.Newest {
		t.Fatalf("events %+v, and rules %d", batch.Events, late.state().Rules)
	}

	// A node that cannot follow gets neither log nor snapshot, and no shards.
	refused(t, retired.catchUp(ctx, founder.id, founder.height()), chain.ErrNotAllowed, "upgrade walrusd")
	refused(t, retired.pullSnapshot(ctx, founder.id), chain.ErrNotAllowed, "upgrade walrusd")
	refused(t, account.Admit(ctx, retired.id, 0), chain.ErrNotAllowed, "upgrade its walrusd")
	if old, upgraded := retired.storedFormat(), late.storedFormat(); old != "1" || upgraded != "3" {
		t.Fatalf("the files have formats %s and %s", old, upgraded)
	}
	away.boot(founder)
	chaintest.Eventually(t, func() error { return account.Admit(ctx, away.id, 0) })
}

func TestNewerRulesStopANodeWithoutAFork(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder, member := t.Context(), nodes[0], nodes[1]
	tip, cursor := founder.db.Tip().Header, member.cursor()
	newer := must(rules.SignHeader(founder.peerKey, &pb.Header{
		Network: tip.Network, Height: tip.Height + 1, Previous: tip.Hash[:], Term: tip.Term, Era: tip.Next.Hash, Rules: rules.Newest + 1, TransactionsHash: rules.TransactionsHash(nil),
	}))
	refused(t, member.db.Apply([][]byte{rules.Entry{Header: newer}.Bytes()}), rules.ErrNewerRules)
	refused(t, member.db.Install(newer, nil), rules.ErrNewerRules)

	// The founder now answers as a later release does.
	member.shutDown()
	founder.host.SetStreamHandler(Protocol, func(s network.Stream) {
		conn, req := frame.New(founder.life, s, brisk.PeerTimeout), &pb.Request{}
		defer conn.Close()
		if conn.Receive(req, maxRequest) != nil {
			return
		}
		resp := (&exchange{rules: req.Rules}).refuseOldRules(newer)
		if req.GetFollow() == nil {
			resp = founder.server.answer(founder.life, req)
		}
		_ = conn.Send(resp)
	})
	_, err := member.boot(founder).Events(ctx, cursor)
	if refused(t, err, rules.ErrNewerRules, "upgrade walrusd"); errors.Is(err, chain.ErrPruned) || member.Fork() != nil {
		t.Fatalf("newer rules pass for a fork: %v", err)
	}
	refused(t, plainNode(t).tryStart(ctx, founder), rules.ErrNewerRules, "upgrade walrusd")
}

func TestKeptBlobsReachReplicasSnapshotsAndTheCountOfWhatExpires(t *testing.T) {
	t.Parallel()
	ctx, founder := t.Context(), newNode(t, newKey(crypto.Ed25519), brisk)
	founder.cfg.Genesis.MaxEpochsAhead = 2
	account := founder.boot().Account()
	store := func(r chain.Registration, epochs uint32, certify func(context.Context, chain.ObjectID, chain.Certificate) (chain.Blob, chain.Receipt, error)) chain.Blob {
		r.Epochs = epochs
		blob, _, err := account.Register(ctx, r)
		if ok(t, err); certify != nil {
			blob, _, err = certify(ctx, blob.ID, certificate(blob, founder))
		}
		ok(t, err)
		return blob
	}
	twice, saved, later := chaintest.Registration(100, 1, true), chaintest.Registration(20, 1, true), chaintest.Registration(3, 1, true)
	for _, r := range []chain.Registration{twice, twice, saved, later} {
		store(r, 1, account.Certify)
	}
	store(twice, 2, nil) // an uncertified object saves nothing
	store(later, 2, account.Certify)
	kept := store(saved, 1, account.CertifyKept)

	client := dial(t, "", founder)
	for _, want := range []Expiry{{Blobs: 1, Bytes: 100}, {Blobs: 1, Bytes: 3}, {}} {
		if got := must(client.Expiring(ctx, founder.state().Epoch+1)); got != want {
			t.Fatalf("after epoch %d %+v would expire, want %+v", founder.state().Epoch, got, want)
		}
		changeEpoch(t, founder)
	}
	if !must(client.Kept(ctx, saved.BlobID)) || must(client.Kept(ctx, later.BlobID)) {
		t.Fatal("the wrong blobs count as kept")
	}
	var last chain.EventBody
	must(plainNode(t).boot(founder).Snapshot(ctx, func(events []chain.Event) error {
		last = events[len(events)-1].Body
		return nil
	}))
	if want := (chain.BlobCertified{BlobID: kept.BlobID, Object: kept.ID, End: 6, Deletable: true, Kept: true}); last != want {
		t.Fatalf("the snapshot ends in %+v, want %+v", last, want)
	}
}
