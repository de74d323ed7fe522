package dispute_test

import (
	"bytes"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/dispute"
	"github.com/walrusd/walrusd/node/internal/testkit"
	"github.com/walrusd/walrusd/protocols"
)

func TestOnlyOneHonestWeightMarksABlobInvalid(t *testing.T) {
	c, members := testkit.New(t, 3) // one-honest is 4 shards of 10
	m := members[0]
	disputes := dispute.New(dispute.Config{Self: m.Host.ID(), Store: m.Custodian.Store, Follower: m.Follower, Operator: c})
	attest := func(member int, id codec.BlobID) chain.Attestation {
		a := chain.Attestation{Epoch: 1, BlobID: id}
		disputes.Collect(protocols.Attestation{Attestation: a, Member: member, Signature: members[member].Key.Sign(a.Bytes())})
		return a
	}
	attest(0, codec.BlobID{2})
	attest(0, codec.BlobID{2})
	wanted := attest(1, codec.BlobID{4})

	testkit.Go(t, disputes.Run)
	certificate := <-c.Invalidations
	if !bytes.Equal(certificate.Message, wanted.Bytes()) {
		t.Error("the first certificate is against a blob that only three shards attested to")
	}
	testkit.Check(t, m.Follower.Committee(1).Verify(certificate, chain.OneHonest(testkit.Shards)))
}
