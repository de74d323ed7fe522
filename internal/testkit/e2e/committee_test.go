package e2e

import (
	"slices"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

// checkHolders expects the nodes to hold all the shards and blobs between them.
func checkHolders(t *testing.T, nodes []*rig.Node, shards, blobs int) {
	t.Helper()
	for _, n := range nodes {
		h := n.AwaitWhole()
		if shards -= h.Shards; h.Blobs < int64(blobs) || h.Disk.StoredBytes == 0 {
			t.Errorf("of %d blobs, %s has %+v", blobs, n.Name, h)
		}
	}
	if shards != 0 {
		t.Errorf("%d shards are elsewhere", shards)
	}
}

func TestGrowAndReplaceEveryMemberUnderTraffic(t *testing.T) {
	t.Parallel()
	net := committee(t, 1, "--shards", "28")
	traffic := rig.StartTraffic(t, 100_000, 300*time.Millisecond, net.Founder, net.Founder.CLI())
	traffic.Await(2)
	for range 2 {
		net.Admit(net.Join(local(3)...)...)
		net.Advance()
		traffic.Await(1)
		checkHolders(t, net.Nodes, 28, 1)
	}

	old := slices.Clone(net.Nodes)
	fresh := net.Join(local(7)...)
	net.Admit(fresh...)
	net.Retire(old...)
	net.Advance()
	for _, n := range old {
		n.Await("hand over its shards", func(h protocols.Health) bool {
			return h.Status == protocols.Retired && h.LeavingShards == 0 && h.Disk.StoredBytes == 0
		})
		if n != net.Founder { // through which the traffic goes
			n.Stop()
		}
	}
	traffic.Await(2)
	blobs := traffic.Finish()
	checkHolders(t, fresh, 28, len(blobs))
	net.Founder.Stop()
	check(t, fresh[0], blobs...)
}

func TestShardsOfAVanishedMemberAreRebuilt(t *testing.T) {
	t.Parallel()
	net := committee(t, 4, "--shards", "16")
	traffic := rig.StartTraffic(t, 100_000, 50*time.Millisecond, net.Founder, net.Nodes[1])
	traffic.Await(3)
	gone, rest := net.Nodes[3], net.Nodes[:3]
	gone.Wipe()
	traffic.Await(1)
	net.Retire(gone)
	net.Advance()
	traffic.Await(1)
	blobs := traffic.Finish()
	checkHolders(t, rest, 16, len(blobs))

	// Six shards are just enough for a read, so the node that has six can serve
	// alone only if it has rebuilt the two that it gained.
	survivor := slices.IndexFunc(rest, func(n *rig.Node) bool { return n.AwaitWhole().Shards == 6 })
	for _, n := range slices.Delete(slices.Clone(rest), survivor, survivor+1) {
		n.Kill()
	}
	check(t, rest[survivor], blobs...)
}

// midway reports whether a node has fetched some of what it lacks, and not all.
func midway(h protocols.Health) bool { return h.Healing.HealedBytes > 0 && h.MissingBlobs > 0 }

func TestKillInMidTransfer(t *testing.T) {
	t.Parallel()
	for _, victim := range []string{"giver", "taker", "both"} {
		t.Run(victim, func(t *testing.T) {
			t.Parallel()
			net := committee(t, 1, "--shards", "10")
			giver := net.Founder
			blobs := store(t, giver, 16, 1<<20)
			taker := net.JoinWith([]string{"--max-download-rate", "20MB/s"}, rig.Loopback)[0]
			net.Admit(taker)
			net.Retire(giver)
			epoch := net.BeginEpoch()
			taker.Await("get half-way", midway)

			if victim != "taker" {
				giver.Kill()
			}
			if victim != "giver" {
				taker.Kill()
				taker.Start()
			}
			if victim != "taker" {
				giver.Resume()
			}
			net.AwaitEpoch(epoch)
			giver.Await("drop its shards", func(h protocols.Health) bool { return h.LeavingShards == 0 && h.Disk.StoredBytes == 0 })
			giver.Kill()
			check(t, taker, blobs...)
		})
	}
}

func TestWipedNodeKilledInMidHealing(t *testing.T) {
	t.Parallel()
	net := committee(t, 3, "--shards", "12")
	blobs := store(t, net.Founder, 24, 1<<20)
	patient := net.Nodes[2]
	before := patient.AwaitWhole()

	patient.Wipe()
	patient.Start("--join", net.Nodes[1].Addr(), "--max-download-rate", "10MB/s")
	partial := patient.Await("get half-way", midway)
	patient.Kill()
	patient.Start()
	after := patient.AwaitWhole()
	if after.PeerID != before.PeerID || after.Disk.StoredBytes != before.Disk.StoredBytes {
		t.Errorf("it was %+v, and is %+v", before, after)
	}
	if after.Healing.HealedBytes+partial.Healing.HealedBytes > before.Disk.StoredBytes {
		t.Errorf("it healed %d bytes and then %d, to hold %d: it began again", partial.Healing.HealedBytes, after.Healing.HealedBytes, before.Disk.StoredBytes)
	}
	// The two that remain have eight shards, of which a read needs six.
	net.Nodes[1].Kill()
	check(t, patient, blobs...)
}
