package local

import (
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

func TestAttributesBeginWithTheUpgradeAndReachEveryReader(t *testing.T) {
	t.Parallel()
	ctx, founder := t.Context(), plainNode(t)
	founder.cfg.Genesis.Rules = rules.First
	founder.boot()
	stale, account := dial(t, "", founder), founder.Account()
	largest := chaintest.Attributes("k", strings.Repeat("x", 4095))
	blob := founder.register()
	refused(t, errOf(account.RegisterWithAttributes(ctx, chaintest.Registration(1, 1, true), largest)), chain.ErrNoAttributes, "walrus upgrade-network")
	_, err := account.SetAttributes(ctx, blob.ID, largest)
	refused(t, err, chain.ErrNoAttributes, "walrus upgrade-network")
	if got := must(stale.Attributes(ctx, blob.ID)); len(got) != 0 {
		t.Fatalf("the first rules gave %q", got)
	}

	must(account.Upgrade(ctx))
	must(account.SetAttributes(ctx, blob.ID, largest))
	last, _, err := account.RegisterWithAttributes(ctx, chaintest.Registration(1, 1, true), chaintest.Attributes("a", "b"))
	ok(t, err)
	for founder.height() <= 128 { // so that a new node starts from a snapshot
		ok(t, account.Allow(ctx, chain.Address{1}))
	}
	member := plainNode(t).boot(founder)
	settle(t, founder, member)

	// The largest request, with the largest answer, is followed by a second one.
	objects := append(slices.Repeat([]chain.ObjectID{blob.ID}, rules.MaxAttributeReads), chain.ObjectID{1}, last.ID)
	for name, reader := range map[string]chain.AttributeReader{"a client from before the upgrade": stale, "a member": member} {
		if got := must(reader.Attributes(ctx, objects...)); len(got) != 2 || len(got[last.ID]) != 1 || !slices.Equal(got[blob.ID], largest) {
			t.Errorf("%s reads %.100q", name, got)
		}
	}
}

func TestAnAnswerWithBadAttributesIsRefused(t *testing.T) {
	for _, records := range [][][]byte{nil, {nil, nil}, {{0xff}}} {
		answer := func(*pb.GetAttributes) (*pb.Response, error) { return &pb.Response{Attributes: records}, nil }
		_, err := readAttributes([]chain.ObjectID{{1}}, answer)
		refused(t, err, nil, "the ledger's answer")
	}
}

func TestNoSingleVoterIsBelievedAboutAttributes(t *testing.T) {
	answer := func(name string) *pb.Response {
		return &pb.Response{Attributes: [][]byte{must(rules.EncodeAttributes(chaintest.Attributes("name", name)))}}
	}
	votes, honest := &tally{needed: 2, alike: map[string][]*pb.Response{}}, answer("true")
	if votes.add("a", answer("false"), nil) != nil || votes.add("b", honest, nil) != nil || votes.add("c", honest, nil) != honest {
		t.Fatal("answers with different attributes count as alike, or equal ones do not")
	}
}
