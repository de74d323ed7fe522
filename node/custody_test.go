package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// flipMetadata inverts a bit in a node's stored part of a blob's metadata.
func (n *testnet) flipMetadata(index int, b blob) {
	n.t.Helper()
	part := must(n.Node(index).Store().Metadata(b.ID))(n.t)
	needle := part[len(part)/2:][:48]
	for _, path := range n.payloadFiles(index) {
		if at := bytes.Index(must(os.ReadFile(path))(n.t), needle); at >= 0 {
			file := must(os.OpenFile(path, os.O_WRONLY, 0))(n.t)
			must(file.WriteAt([]byte{needle[0] ^ 1}, int64(at)))(n.t)
			check(n.t, file.Close())
			return
		}
	}
	n.t.Fatal("the metadata is in no payload file")
}

func TestDamagedMetadataIsRebuiltFromTheSlivers(t *testing.T) {
	t.Parallel()
	t.Run("of a lone node, for the first reader", func(t *testing.T) {
		t.Parallel()
		n := start(t, 1, 1000)
		b := n.storeMany(1, 300_000)[0]
		n.flipMetadata(0, b)
		n.mustRead(b)
		n.awaitActive(0)
		check(t, n.Node(0).Store().Check())
	})
	t.Run("of a blob so small that one checksum covers all of it", func(t *testing.T) {
		t.Parallel()
		n := start(t, 1, 10)
		b := n.storeMany(1, 2000)[0]
		n.flipMetadata(0, b)
		eventually(t, func() error { return readBack(n.ctx, n.client, b) })
		n.awaitReadable(b)
	})
	t.Run("of every node", func(t *testing.T) {
		t.Parallel()
		n := start(t, 4, 100)
		b := n.storeMany(1, 900_000)[0]
		for i := range n.Len() {
			n.flipMetadata(i, b)
		}
		eventually(t, func() error { return readBack(n.ctx, n.client, b) })
		for i := range n.Len() {
			eventually(t, func() error { _, err := n.Node(i).Store().Metadata(b.ID); return err })
		}
	})
}

// passReview returns once a node has made a whole review that began after the call.
func (n *testnet) passReview(index int) {
	n.t.Helper()
	check(n.t, n.Node(index).Review(n.ctx))
}

func (n *testnet) wantShards(index int, b blob, count int) {
	n.t.Helper()
	if held := n.holding(index, b.ID); held.Slivers[codec.Primary].Len() != count || held.Slivers[codec.Secondary].Len() != count {
		n.t.Fatalf("node %d holds %+v of %s, want %d shards", index, held, b.ID, count)
	}
}

func TestABlockedBlobOutlastsTheGrowthOfItsNetwork(t *testing.T) {
	t.Parallel()
	for name, retires := range map[string]bool{"its holder stays": false, "its holder retires": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var blocklist []codec.BlobID
			n := start(t, 1, 100, func(i int, c *node.Config) {
				if i == 0 {
					c.Blocklist = blocklist
				}
			})
			blobs := n.storeMany(2, 5000)
			blocked := blobs[0]
			blocklist = []codec.BlobID{blocked.ID}
			n.stop(0)
			n.restart(0)
			if n.grow(3); retires {
				n.retire(0)
			}
			// After the second change no committee says where the shards are.
			n.changeEpoch()
			n.changeEpoch()
			n.awaitOnlyOwn(0, blobs[1])
			n.passReview(0)
			n.wantShards(0, blocked, 100)
			n.awaitHealth(0, "counting what it keeps", func(h protocols.Health) bool {
				return h.SetAside.Blobs == 1 && h.SetAside.LeavingBytes > 0 && h.LeavingShards == 100-h.Shards
			})

			blocklist = nil
			n.stop(0)
			n.restart(0)
			n.mustRead(blocked)
			n.awaitHeld(blocked)
			n.awaitOnlyOwn(0, blocked)
			n.awaitHealth(0, "rid of what it kept", func(h protocols.Health) bool { return h.SetAside.Bytes == 0 && h.LeavingShards == 0 })
		})
	}
}

func TestWhatAFullSuccessorNeverTookStaysWithItsPreviousOwner(t *testing.T) {
	t.Parallel()
	const friend = 3
	capacity := int64(200_000)
	n := start(t, 1, 100, soleVoter, func(i int, c *node.Config) {
		if i == friend {
			c.Capacity = capacity
		}
	})
	b := n.storeMany(1, 1_000_000)[0]
	n.grow(3)
	n.changeEpoch()
	n.changeEpoch()
	n.awaitHealth(friend, "full", func(h protocols.Health) bool { return h.Disk.Full && h.MissingShards == 25 })
	n.awaitHealth(0, "left with the friend's shards", func(h protocols.Health) bool { return h.LeavingShards == 25 })
	n.passReview(0)
	n.wantShards(0, b, 50)

	// The founder's own quarter would not give the blob.
	n.stop(1, 2)
	n.redial()
	n.mustRead(b)

	capacity = 0
	n.stop(friend)
	n.restart(friend)
	n.awaitHeldBy(friend, b)
	n.awaitOnlyOwn(0, b)
	n.awaitHealth(friend, "no longer full", func(h protocols.Health) bool { return !h.Disk.Full && h.MissingShards == 0 })
}

func TestAFullNodeFreesWhatAQuorumHasConfirmed(t *testing.T) {
	t.Parallel()
	var capacity int64
	n := start(t, 1, 100, soleVoter, func(i int, c *node.Config) {
		if i == 0 {
			c.Capacity = capacity
		}
	})
	b := n.storeMany(1, 1_000_000)[0]
	n.grow(3)
	n.stop(3)
	n.changeEpoch()
	n.awaitHealth(0, "left with one node's shards", func(h protocols.Health) bool { return h.LeavingShards == 25 })
	capacity = n.Node(0).Health().Disk.StoredBytes * 3 / 4

	n.stop(0, 2)
	n.restart(0)
	n.passReview(0)
	n.wantShards(0, b, 50)
	n.restart(2)
	n.awaitOnlyOwn(0, b)
}

// The successor has its shards and says so, but the others hold the change up.
func TestNoShardIsFreedDuringAChange(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 100, soleVoter)
	b := n.storeMany(1, 5000)[0]
	n.grow(3)
	n.stop(2, 3)
	n.startChange()
	n.awaitActive(1)
	n.awaitActive(0)
	n.passReview(0)
	n.wantShards(0, b, 100)
}

func TestASuccessorWhoseDiskIsAwayConfirmsNothing(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 100)
	b := n.storeMany(1, 5000)[0]
	n.grow(1)
	n.changeEpoch()
	n.awaitHeldBy(1, b)
	confirmed := func() (shards codec.ShardSet) {
		query := protocols.HoldingQuery{ID: b.ID, Shards: codec.ShardRange(0, 100), Confirm: true}
		check(t, n.raw.Holdings(n.ctx, n.id(1), []protocols.HoldingQuery{query}, func(_ int, held protocols.Wanted) { shards = shards.Union(held[0]) }))
		return shards
	}
	if got := confirmed(); got != n.Node(1).Owned() {
		t.Fatalf("the node confirms %v, and owns %v", got, n.Node(1).Owned())
	}
	// Nobody may help it to heal meanwhile.
	n.corrupt(refusing, 0)
	payload := filepath.Join(n.NodeDir(1), "payload")
	check(t, os.Rename(payload, payload+".away"))
	if got := confirmed(); !got.Empty() {
		t.Fatalf("without its payload, the node confirms %v", got)
	}
}

// firstRelease answers only the requests that the first release knows.
type firstRelease struct {
	protocols.Service
	// forges makes its confirmations worthless.
	forges *atomic.Bool
}

func (s firstRelease) Confirm(ctx context.Context, from protocols.Caller, c chain.Confirmation) (chain.Signature, error) {
	if s.forges.Load() {
		return chain.NewSecretKey([32]byte{1}).Sign(c.Bytes()), nil
	}
	return s.Service.Confirm(ctx, from, c)
}

func TestASuccessorOfTheFirstReleaseIsAskedForItsOrdinaryConfirmation(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 100)
	blobs := []blob{n.store(content(1, 5000)), must(n.tryStore(content(2, 5000), client.StoreOptions{Epochs: 9, Permanent: true}))(t)}
	n.grow(1)
	var forges atomic.Bool
	forges.Store(true)
	n.corrupt(func(s protocols.Service) protocols.Service { return firstRelease{s, &forges} }, 1)
	n.changeEpoch()
	n.awaitActive(0)
	n.passReview(0)
	n.wantShards(0, blobs[0], 100)
	forges.Store(false)
	n.passReview(0)
	for _, b := range blobs {
		n.wantShards(0, b, 50)
	}
}

func TestAHandoverCoversMoreBlobsThanOnePageOfAWalk(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 4)
	n.grow(1)
	// These registrations come first in order of ID, and fill the first page.
	for index := range n.Len() {
		check(t, n.Node(index).Store().Update(func(tx *store.Tx) (err error) {
			for i := range node.WalkPage {
				err = errors.Join(err, tx.PutRef(codec.BlobID{8: byte(i >> 8), 9: byte(i)}, 1, store.Ref{Object: store.ObjectID{1}, End: 50}))
			}
			return err
		}))
	}
	blobs := n.storeMany(3, 100)
	n.awaitHealth(1, "aware of the blobs", func(h protocols.Health) bool { return h.Blobs == node.WalkPage+3 })
	n.changeEpoch()
	for _, b := range blobs {
		n.wantShards(1, b, 2)
	}
	n.awaitOnlyOwn(0, blobs...)
}

func TestAChangeEndsWhenTheOnlyHoldersAreRetiredAndSilent(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]uint32{"on the newest rules": 0, "on the first rules, once upgraded": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := start(t, 4, 100, func(_ int, c *node.Config) { c.Genesis.Rules = rules })
			b := n.storeMany(1, 50_000)[0]
			n.retire(1, 2, 3)
			n.stop(1, 2, 3)
			n.startChange()
			n.awaitHealth(0, "saying why the change waits", func(h protocols.Health) bool {
				return h.UnreadableBlobs == 1 && len(h.Warnings) == 1 && strings.Contains(h.Warnings[0], "upgrade-network") == (rules == 1)
			})
			if rules == 1 {
				n.attempt(0, b, 12)
				if !n.state().Changing {
					t.Fatal("the node signalled, though a holder of the first release would delete its shards on that")
				}
				must(n.founder.Upgrade(n.ctx))(t)
			}
			n.attempt(0, b, 16)
			n.awaitChangeDone()
			n.mustRead(n.store(content(9, 1000)))
			n.changeEpoch()
			n.wantShards(0, b, 25)

			// One of them was not gone after all.
			n.restart(1)
			n.awaitHeldBy(0, b)
			n.awaitHealth(1, "retired and empty", func(h protocols.Health) bool { return h.LeavingShards == 0 && h.Disk.StoredBytes == 0 })
		})
	}
}

// attempt has a node try to heal a blob, without its pauses, until it has failed that often.
func (n *testnet) attempt(index int, b blob, attempts int) {
	n.t.Helper()
	eventually(n.t, func() error {
		if made := must(n.Node(index).SkipPause(b.ID))(n.t); made < attempts {
			return fmt.Errorf("node %d has made %d attempts", index, made)
		}
		return nil
	})
}

func TestBlobsThatAnOlderLedgerLacksAreSetAsideAndComeBack(t *testing.T) {
	t.Parallel()
	const founder, member = 0, 1
	var alone bool
	n := start(t, 2, 20, func(_ int, c *node.Config) {
		if alone {
			c.Join = nil
		}
	})
	ledger := func(index int) string { return filepath.Join(n.NodeDir(index), "ledger.db") }
	older := n.storeMany(1, 5000)[0]
	n.stop(founder)
	lastWeek := filepath.Join(t.TempDir(), "copy")
	check(t, os.CopyFS(lastWeek, os.DirFS(n.NodeDir(founder))))
	n.restart(founder)
	newer := n.store(content(7, 5000))
	n.awaitHeld(newer)

	// The founder starts on last week's copy while the member is away, and writes.
	n.stop(member, founder)
	check(t, errors.Join(os.RemoveAll(n.NodeDir(founder)), os.Rename(lastWeek, n.NodeDir(founder))))
	n.restart(founder)
	eventually(t, func() error { return n.founder.Allow(n.ctx, chain.Address{1}) })
	check(t, n.StartNode(n.ctx, member))
	forked := func(h protocols.Health) bool { return strings.Contains(h.Chain.Fork, "forked") }
	n.awaitHealth(member, "forked", forked)

	// The operator moves the wrong ledger away.
	n.stop(member)
	check(t, os.Rename(ledger(member), ledger(member)+".good"))
	n.restart(member)
	n.awaitHealth(member, "forked, with a blob set aside", func(h protocols.Health) bool {
		return forked(h) && h.SetAside.UnlistedBlobs == 1 && h.Blobs == 1
	})
	n.changeEpoch()
	n.passReview(member)
	n.wantShards(member, newer, 10)
	n.stop(member, founder)
	if report := must(node.Inspect(n.NodeDir(member)))(t); report.SetAside.UnlistedBlobs != 1 || !strings.Contains(report.Fork, "forked") {
		t.Fatalf("the stopped node's report is %+v", report)
	}

	// The good ledger is put back, and the founder restores from it.
	check(t, errors.Join(os.Rename(ledger(member)+".good", ledger(member)), os.Rename(ledger(founder), ledger(founder)+".old")))
	alone = true
	check(t, n.StartNode(n.ctx, member))
	alone = false
	n.restart(founder)
	n.awaitHeld(older, newer)
	n.mustRead(older, newer)
	for i := range n.Len() {
		n.awaitHealth(i, "well again", func(h protocols.Health) bool { return h.Chain.Fork == "" && h.SetAside.Bytes == 0 && h.Blobs == 2 })
	}
	n.changeEpoch()
}

// The founder's copy is from before the blob was extended, and the founder's epochs pass its old end.
func TestABlobThatExpiresInOneHistoryOutlastsTheEndOfTheFork(t *testing.T) {
	t.Parallel()
	const founder, member = 0, 1
	n := start(t, 1, 20)
	blob := must(n.tryStore(content(1, 5000), client.StoreOptions{Epochs: 2}))(t)
	n.restart(member)
	ledger := func(index int) string { return filepath.Join(n.NodeDir(index), "ledger.db") }
	n.stop(founder)
	lastWeek := must(os.ReadFile(ledger(founder)))(t)
	n.restart(founder)
	object := must(n.founder.BlobsWithID(n.ctx, blob.ID))(t)[0].ID
	_, _, err := n.founder.Extend(n.ctx, object, 20)
	check(t, err)
	check(t, n.Node(member).Review(n.ctx)) // it catches up first

	n.stop(member, founder)
	check(t, os.WriteFile(ledger(founder), lastWeek, 0o600))
	n.restart(founder)
	eventually(t, func() error { return n.founder.Allow(n.ctx, chain.Address{1}) })
	check(t, n.StartNode(n.ctx, member))
	n.awaitHealth(founder, "forked", func(h protocols.Health) bool { return h.Chain.Fork != "" })
	for range 2 {
		n.startChange()
		n.awaitChangeDone()
	}
	n.awaitHealth(founder, "keeping the expired blob", func(h protocols.Health) bool { return h.SetAside.UnlistedBlobs == 1 })

	// The operator chooses the founder's history, which ends the fork.
	n.stop(member)
	check(t, os.Rename(ledger(member), ledger(member)+".good"))
	n.restart(member)
	eventually(t, func() error {
		return n.Node(founder).Store().View(func(tx *store.Tx) error {
			if _, registered, err := tx.Ref(blob.ID, store.ObjectID(object)); err != nil || registered {
				return errors.Join(err, errors.New("the expired registration is not swept"))
			}
			return nil
		})
	})
	n.wantShards(founder, blob, 20)
}

func TestSetAsideBlobsGoWhenTheirLifetimeHasPassedOrTheOperatorSaysSo(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 10)
	ledger := filepath.Join(n.NodeDir(0), "ledger.db")
	listed := n.store(content(1, 5000))
	n.stop(0)
	lastWeek := must(os.ReadFile(ledger))(t)
	n.restart(0)
	brief, lasting := must(n.tryStore(content(2, 5000), client.StoreOptions{Epochs: 2}))(t), n.store(content(3, 5000))
	n.stop(0)
	check(t, os.WriteFile(ledger, lastWeek, 0o600))
	n.restart(0)
	setAside := func(count int64) {
		t.Helper()
		n.awaitHealth(0, fmt.Sprint("holding ", count, " blobs set aside"), func(h protocols.Health) bool {
			return h.Status == protocols.Active && h.SetAside.UnlistedBlobs == count && h.Blobs == 1 && (h.Chain.Fork != "") == (count > 0)
		})
	}
	setAside(2)
	n.changeEpoch()
	n.wantShards(0, brief, 10)
	n.changeEpoch()
	setAside(1)
	n.wantShards(0, lasting, 10)

	n.stop(0)
	check(t, node.FreeSetAside(n.NodeDir(0), true))
	n.restart(0)
	setAside(0)
	n.wantShards(0, lasting, 0)
	n.mustRead(listed)
}

func TestHealthCountsWhatExpiresAndAKeptBlobNeverDoes(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 10, func(_ int, c *node.Config) { c.Genesis.MaxEpochsAhead = 2 })
	kept := must(n.tryStore(content(1, 5000), client.StoreOptions{Keep: true}))(t)
	must(n.tryStore(content(2, 700), client.StoreOptions{Epochs: 2}))(t)
	must(n.tryStore(content(3, 300), client.StoreOptions{Epochs: 1}))(t)
	for _, want := range []protocols.ExpiringHealth{{Blobs: 2, Bytes: 1000, FirstEpoch: 2}, {Blobs: 1, Bytes: 700, FirstEpoch: 3}, {}, {}} {
		n.awaitHealth(0, fmt.Sprintf("expiring %+v", want), func(h protocols.Health) bool { return h.Expiring == want })
		n.changeEpoch()
	}
	n.mustRead(kept)
	if status := must(n.raw.Status(n.ctx, n.id(0), kept.ID))(t); status.End != n.state().Epoch+2 {
		t.Fatalf("in epoch %d the kept blob's status is %+v", n.state().Epoch, status)
	}
}
