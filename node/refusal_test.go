package node_test

import (
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

func wantRefusal[T any](_ T, err error) func(*testing.T, protocols.Reason) {
	return func(t *testing.T, reason protocols.Reason) {
		t.Helper()
		if !errors.Is(err, reason) || !strings.Contains(err.Error(), reason.Error()) {
			t.Fatalf("got %v, want %v", err, reason)
		}
	}
}

// metadataRefusal returns a node's refusal to serve a blob's metadata, or nil.
func (n *testnet) metadataRefusal(index int, id codec.BlobID) (refusal *protocols.Refusal) {
	check(n.t, n.raw.Metadata(n.ctx, n.id(index), []codec.BlobID{id}, func(_ int, _ protocols.MetadataPart, r *protocols.Refusal) error {
		refusal = r
		return nil
	}))
	return refusal
}

func TestANodeRefusesByNameAndSignsOnlyForWhatItHolds(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40)
	e, other := n.encode(content(1, 50_000)), n.encode(content(2, 50_000))
	to, c := n.id(1), chain.Confirmation{Epoch: 1, BlobID: e.meta.ID()}
	wantRefusal(n.raw.Put(n.ctx, to, c, e.meta, e.send))(t, protocols.NotRegistered)

	object, _ := n.register(e)
	wantRefusal(n.raw.Confirm(n.ctx, to, c))(t, protocols.NotHeld)
	wantRefusal(n.raw.Put(n.ctx, to, c, other.meta, e.send))(t, protocols.WrongMetadata)
	wantRefusal(n.raw.Put(n.ctx, to, chain.Confirmation{Epoch: 2, BlobID: c.BlobID}, e.meta, e.send))(t, protocols.WrongEpoch)
	wantRefusal(n.raw.Put(n.ctx, to, chain.Confirmation{Epoch: 1, BlobID: c.BlobID, Object: object}, e.meta, e.send))(t, protocols.NotRegistered)
	for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
		for shard := range n.Node(1).Owned().All() {
			sliver := e.sliver(axis, codec.Place(c.BlobID, 40).Sliver(axis, shard))
			sliver[len(sliver)-1] ^= 1
			wantRefusal(n.raw.Put(n.ctx, to, c, e.meta, e.send))(t, protocols.WrongSliver)
			sliver[len(sliver)-1] ^= 1
		}
	}
	wantRefusal(n.raw.Confirm(n.ctx, to, c))(t, protocols.NotHeld)
	stranger := protocols.NewClient(protocols.Over(n.rawHost), protocols.ClientConfig{Network: chain.NetworkID{1}, Shards: 40})
	wantRefusal(stranger.Confirm(n.ctx, to, c))(t, protocols.WrongNetwork)

	light := n.upload(e, c, 0, 1)
	must(n.raw.Confirm(n.ctx, to, c))(t)
	if refusal := n.metadataRefusal(1, c.BlobID); refusal == nil || refusal.Reason != protocols.NotCertified {
		t.Fatalf("an uncertified blob's metadata gave %v", refusal)
	}
	forged := n.upload(e, c, 0, 1, 2)
	forged.Signature = light.Signature
	for want, certificate := range map[error]chain.Certificate{chain.ErrUnderweight: light, chain.ErrBadCertificate: forged} {
		if _, _, err := n.founder.Certify(n.ctx, object, certificate); !errors.Is(err, want) {
			t.Fatalf("certify gave %v, want %v", err, want)
		}
		wantRefusal(0, n.raw.Announce(n.ctx, to, certificate))(t, protocols.BadCertificate)
	}
	if err := n.client.Read(n.ctx, c.BlobID, io.Discard); !errors.Is(err, client.ErrNotFound) {
		t.Fatalf("an uncertified blob gave %v", err)
	}
}

func TestABlobTooLargeForTheShardCountIsRefusedByName(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 10)
	largest := int(codec.MaxBlobSize(10))
	n.mustRead(n.store(content(1, largest)))
	_, err := n.tryStore(content(1, largest+1), client.StoreOptions{})
	if !errors.As(err, new(*codec.TooLargeError)) || !strings.Contains(err.Error(), "10 shards hold at most 1834952") {
		t.Fatalf("got %v", err)
	}
}

func TestAFullNodeRefusesBeforeItTakesBytesAndKeepsServing(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40, func(i int, c *node.Config) {
		if i == 3 {
			c.Capacity = 600_000
		}
	})
	kept := n.storeMany(1, 400_000)[0]
	e := n.encode(content(9, 400_000))
	_, c := n.register(e)
	wantRefusal(n.raw.Put(n.ctx, n.id(3), c, e.meta, func(protocols.Wanted, io.Writer) error {
		t.Error("the full node asked for bytes")
		return nil
	}))(t, protocols.NoSpace)

	// The others make a quorum, and the full node heals once there is room.
	late := n.store(content(9, 400_000))
	n.awaitHealth(3, "missing a blob", func(h protocols.Health) bool { return len(h.Healing.Next) == 1 && h.Healing.Next[0].Attempts > 0 })
	if n.metadataRefusal(3, kept.ID) != nil {
		t.Fatal("the full node does not serve")
	}
	_, _, err := n.founder.Delete(n.ctx, kept.Object.ID)
	check(t, err)
	n.awaitHeldBy(3, late)
}

func TestABlockedBlobIsRefusedAndHealedOnceUnblocked(t *testing.T) {
	t.Parallel()
	var blocklist []codec.BlobID
	n := start(t, 4, 40, func(_ int, c *node.Config) { c.Blocklist = blocklist })
	data := content(1, 5000)
	blocklist = []codec.BlobID{n.encode(data).meta.ID()}
	n.stop(3)
	n.restart(3)
	b := n.store(data)
	if refusal := n.metadataRefusal(3, b.ID); refusal == nil || refusal.Reason != protocols.Blocked {
		t.Fatalf("a blocked blob gave %v", refusal)
	}
	must(n.raw.Status(n.ctx, n.id(3), b.ID))(t)
	n.awaitActive(3)
	if held := n.holding(3, b.ID); held != (store.Holding{}) {
		t.Fatalf("the node holds %+v of a blocked blob", held)
	}
	blocklist = nil
	n.stop(3)
	n.restart(3)
	n.awaitHeldBy(3, b)
}

func TestNewerNodeStateIsRefused(t *testing.T) {
	if err := node.ParsePosition([]byte(`{"version":2,"cursor":"another shape"}`)); !errors.Is(err, store.ErrNewerFormat) {
		t.Fatalf("got %v", err)
	}
}

func FuzzPosition(f *testing.F) {
	f.Add([]byte(`{"version":1,"epoch":3,"owned":"/wE=","gaining":{"active":true,"after":"4OQS1-aiYwzQCmFWzuWNICdeWdjCsL29DzePfKT9vLQ"}}`))
	f.Fuzz(func(t *testing.T, stored []byte) {
		if err := node.ParsePosition(stored); err != nil && !errors.Is(err, store.ErrNewerFormat) && !errors.Is(err, store.ErrDamagedIndex) {
			t.Fatalf("an error without a name: %v", err)
		}
	})
}
