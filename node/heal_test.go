package node_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/protocols"
)

// With n = 3f+1, exactly 2f+1 confirm, and f of those go silent. The f+1 honest
// holders suffice only for secondary slivers; the primary ones need those that
// the other honest nodes have just recovered.
func TestWriteCompletenessWhenTheFaultyThirdConfirmsAndGoesSilent(t *testing.T) {
	t.Parallel()
	n := start(t, 10, 10)
	data := content(1, 100_000)
	e := n.encode(data)
	object, confirmation := n.register(e)
	certificate := n.upload(e, confirmation, span(0, 7)...)
	n.silence(4, 5, 6)
	// Nobody may read the blob whole: this is to be done with symbols alone.
	n.corrupt(hook(func(_ context.Context, _ protocols.Caller, operation string) error {
		if operation == "primary" || operation == "secondary" {
			return protocols.Refuse(protocols.NotHeld, "symbols only")
		}
		return nil
	}), 0, 1, 2, 3, 7, 8, 9)
	_, _, err := n.founder.Certify(n.ctx, object, certificate)
	check(t, err)
	for _, i := range []int{7, 8, 9} {
		n.awaitHeldBy(i, blob{&client.StoreResult{ID: e.meta.ID()}, data})
	}
}

func TestAWipedNodeReturnsToHoldingEverything(t *testing.T) {
	t.Parallel()
	for name, nodes := range map[string]int{"by symbols": 10, "by reading": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := start(t, nodes, 100, noGossip)
			blobs := n.storeMany(12, 150_000)
			n.wipe(1)

			// It is stopped in the middle, while a helper holds back.
			reached, once := make(chan struct{}), sync.Once{}
			var served atomic.Int64
			n.corrupt(hook(func(ctx context.Context, _ protocols.Caller, operation string) error {
				if operation != "metadata" && served.Add(1) > int64(4*nodes) {
					once.Do(func() { close(reached) })
					<-ctx.Done()
				}
				return ctx.Err()
			}), append(span(2, nodes), 0)...)
			n.restart(1)
			<-reached
			if health := n.Node(1).Health(); health.Status != protocols.Syncing || health.MissingBlobs == 0 || len(health.Healing.Next) == 0 {
				t.Fatalf("in mid-healing the node reports %+v", health)
			}
			n.stop(1)
			n.corrupt(honest, append(span(2, nodes), 0)...)
			n.restart(1)
			n.awaitActive(1)
			n.awaitHeldBy(1, blobs...)
			if traffic := n.Node(1).Traffic(); (traffic.Reads > 0) != (nodes == 3) || (traffic.Symbols > 0) != (nodes == 10) {
				t.Fatalf("with %d nodes, healing took %+v", nodes, traffic)
			}
			check(t, n.Node(1).Store().Check())
		})
	}
}

func TestHealingGetsPastPeersThatLieOrStall(t *testing.T) {
	t.Parallel()
	for name, afflict := range map[string]func(n *testnet, indexes ...int){
		"lying":                faults["lying"],
		"lying without proofs": func(n *testnet, indexes ...int) { n.makeLiars(true, indexes...) },
		"stalling":             faults["stalling"],
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := start(t, 10, 100)
			blobs := n.storeMany(5, 60_000)
			n.wipe(9)
			afflict(n, 1, 2, 3)
			n.restart(9)
			n.awaitHeldBy(9, blobs...)
			for _, b := range blobs {
				if must(n.raw.Status(n.ctx, n.id(0), b.ID))(t).Invalid {
					t.Fatalf("good blob %s was marked invalid", b.ID)
				}
			}
			if traffic := n.Node(9).Traffic(); traffic.Symbols == 0 {
				t.Fatalf("healing took %+v", traffic)
			}
		})
	}
}

// withholding stalls on one blob and serves the rest.
type withholding struct {
	protocols.Service
	id codec.BlobID
}

func (w withholding) Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send sendFunc) error {
	if q.ID == w.id {
		<-ctx.Done()
		return ctx.Err()
	}
	return w.Service.Fetch(ctx, from, q, send)
}

func TestAStuckBlobHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	n := start(t, 7, 70)
	blobs := n.storeMany(6, 20_000)
	n.wipe(6)
	n.corrupt(func(s protocols.Service) protocols.Service { return withholding{s, blobs[0].ID} }, span(0, 6)...)
	n.restart(6)
	n.awaitHeldBy(6, blobs[1:]...)
	n.awaitHealth(6, "missing just the stuck blob", func(h protocols.Health) bool {
		return h.MissingBlobs == 1 && h.Healing.Next[0].BlobID == blobs[0].ID.String() && h.Healing.Next[0].Slivers == 20 && h.Status == protocols.Syncing
	})
	n.corrupt(honest, span(0, 6)...)
	n.awaitHeldBy(6, blobs[0])
	n.awaitActive(6)
}

func TestReadsAndHealingGoOnWhileTheFounderIsAway(t *testing.T) {
	t.Parallel()
	n := start(t, 7, 70)
	blobs := n.storeMany(3, 20_000)
	n.stop(0)
	n.wipe(5)
	n.restart(5)
	n.awaitHeldBy(5, blobs...)
	n.redial()
	n.mustRead(blobs...)
	if _, err := n.tryStore(content(50, 10), client.StoreOptions{}); !errors.Is(err, chain.ErrUnavailable) {
		t.Fatalf("a write without the founder gave %v", err)
	}
	if refusal := n.metadataRefusal(1, codec.BlobID{1}); refusal == nil || refusal.Reason != protocols.ChainUnavailable {
		t.Fatalf("without the founder, an unknown blob gave %v", refusal)
	}
	n.awaitHealth(5, "telling of the founder", func(h protocols.Health) bool { return h.Chain.Error != "" })
	n.restart(0)
	n.awaitActive(5)
	n.mustRead(n.store(content(50, 10)))
}

func (n *testnet) payloadFiles(index int) []string {
	return must(filepath.Glob(filepath.Join(n.NodeDir(index), "payload", "*")))(n.t)
}

// flip inverts a bit in the stored copy of some slivers.
func (n *testnet) flip(index int, b blob) {
	n.t.Helper()
	needle := n.encode(b.data).of(codec.Primary, n.Node(index).Owned().First(1))[100:164]
	for _, path := range n.payloadFiles(index) {
		if at := bytes.Index(must(os.ReadFile(path))(n.t), needle); at >= 0 {
			file := must(os.OpenFile(path, os.O_WRONLY, 0))(n.t)
			must(file.WriteAt([]byte{needle[0] ^ 1}, int64(at)))(n.t)
			check(n.t, file.Close())
			return
		}
	}
	n.t.Fatal("the sliver is in no payload file")
}

// collector is a protocols.Receiver that keeps what comes.
type collector struct {
	layout codec.Layout
	shards codec.ShardSet
	data   []byte
}

func (c *collector) Layout(int) codec.Layout         { return c.layout }
func (c *collector) Refused(int, *protocols.Refusal) {}
func (c *collector) Moved()                          {}

func (c *collector) Chunk(_ int, shards codec.ShardSet, data []byte) error {
	c.shards, c.data = c.shards.Union(shards), append(c.data, data...)
	return nil
}

func TestADamagedSliverIsNeverServedAndIsHealed(t *testing.T) {
	t.Parallel()
	n := start(t, 7, 70, func(i int, c *node.Config) {
		if c.ScrubRate = -1; i == 2 {
			c.ScrubRate = 1 << 30
			c.WithScrubRest(20 * time.Millisecond)
		}
	})
	b := n.storeMany(1, 900_000)[0]
	e := n.encode(b.data)

	// Node 1 finds the damage on a read, and node 2 by scrubbing.
	n.flip(1, b)
	n.flip(2, b)
	got := &collector{layout: e.meta.Layout()}
	check(t, n.raw.Fetch(n.ctx, n.id(1), []protocols.Query{{ID: b.ID, Shards: n.Node(1).Owned()}}, got))
	if got.shards == n.Node(1).Owned() || got.shards.Empty() || !bytes.Equal(got.data, e.of(codec.Primary, got.shards)) {
		t.Fatalf("the node served shards %v, or wrong bytes", got.shards)
	}
	for _, i := range []int{1, 2} {
		n.awaitHealth(i, "healed", func(h protocols.Health) bool { return h.Healing.DamagedSlivers > 0 && h.Healing.HealedBlobs == 1 })
		n.awaitHeldBy(i, b)
	}
}

func TestAMissingPayloadFileCostsOnlyWhatWasInIt(t *testing.T) {
	t.Parallel()
	n := start(t, 7, 70, func(_ int, c *node.Config) { c.WithFileSize(1 << 20) })
	blobs := n.storeMany(12, 1_000_000)
	n.stop(3)
	files := n.payloadFiles(3)
	check(t, os.Remove(files[0]))
	n.restart(3)
	n.awaitHealth(3, "healed", func(h protocols.Health) bool { return h.Healing.HealedBlobs > 0 && h.MissingBlobs == 0 })
	n.awaitHeldBy(3, blobs...)
	if healed := n.Node(3).Health().Healing.HealedBlobs; healed > int64(len(blobs))/2 {
		t.Fatalf("one file of %d cost %d blobs of %d", len(files), healed, len(blobs))
	}
}

func TestANodeKeepsOnlyItsSharesOfTheMetadata(t *testing.T) {
	t.Parallel()
	n := start(t, 5, 100)
	b := n.storeMany(1, 1000)[0]
	for i := range n.Len() {
		part := must(n.Node(i).Store().Metadata(b.ID))(t)
		if covered := must(codec.PartShards(part, 100))(t); covered != n.Node(i).Owned() || len(part) >= 64*100 {
			t.Fatalf("node %d keeps %d bytes, for shards %v", i, len(part), covered)
		}
	}
}

// Left to the chain's event, the nodes here would wait far longer than the test.
func TestAGossipedCertificateMakesANodeHealAtOnce(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40, func(_ int, c *node.Config) { c.WithHealDelay(10 * patience) })
	// Gossip is best effort until its mesh has formed, so write until one arrives.
	for seed := uint64(0); n.Node(3).Health().Healing.HealedBlobs == 0; seed++ {
		if seed == 200 {
			t.Fatalf("none of %d certificates made the node heal", seed)
		}
		certificate := n.certifyWith(n.encode(content(seed, 1000)), 0, 1, 2)
		check(t, n.raw.Announce(n.ctx, n.id(1), certificate))
		time.Sleep(200 * time.Millisecond) // paces the writes
	}
}
