package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

func checkWritesFail(t *testing.T, through rig.Client, missing *rig.Node) {
	t.Helper()
	if _, err := through.Store(rig.NewBlob(1000)); err == nil || !strings.Contains(err.Error(), missing.ID) {
		t.Fatalf("without %s, a store gave %v", missing.Name, err)
	}
}

func TestASoleVoterLosesItsDisk(t *testing.T) {
	t.Parallel()
	net := committee(t, 3, "--shards", "13")
	founder, member := net.Founder, net.Nodes[1]
	blobs := store(t, member, 4, 200_000)
	before, address := founder.AwaitWhole(), founder.Addr()

	founder.Wipe()
	check(t, member, blobs...)
	checkWritesFail(t, member, founder)

	// Its operator overrules the refusal, and it comes back empty at its old address.
	listen, _, _ := strings.Cut(address, "/p2p/")
	founder.Start("--shards", "13", "--listen", listen, "--new-network")
	if welcome := founder.Process().Stdout.String(); !strings.Contains(welcome, "--join one of its members") {
		t.Errorf("it does not say how to get the old network back:\n%s", welcome)
	}
	// Its new log grows longer than the old one.
	var strays []rig.Blob
	for founder.AwaitWhole().Chain.Checkpoint <= before.Chain.Checkpoint+2 {
		strays = append(strays, store(t, founder, 1, 1000)...)
	}
	if founder.AwaitWhole().Network == before.Network {
		t.Fatal("it took the old network's ID")
	}
	rig.Eventually(t, func() error {
		if log := founder.Process().Stderr.String(); !strings.Contains(log, "it calls from /ip4/127.0.0.1/") {
			return fmt.Errorf("its log names no member of the old network: %s", log)
		}
		return nil
	})
	checkWritesFail(t, member, founder)
	check(t, member, blobs...)
	for _, n := range net.Nodes[1:] {
		if h, err := n.Health(); err != nil || h.Network != before.Network || h.Chain.Checkpoint > before.Chain.Checkpoint {
			t.Errorf("%s has followed it: %+v, %v", n.Name, h, err)
		}
	}

	founder.Wipe()
	founder.Start("--join", member.Addr())
	founder.Await("get its data back", func(h protocols.Health) bool {
		return h.Status == protocols.Active && h.Network == before.Network && h.Disk.StoredBytes == before.Disk.StoredBytes
	})
	// The members find it at its new address, and it sequences again.
	for _, n := range net.Nodes {
		blobs = append(blobs, store(t, n, 1, 1000)...)
	}
	net.Advance()
	check(t, founder, blobs...)
	if err := member.Check(strays[0]); err == nil || !strings.Contains(err.Error(), "404") {
		t.Errorf("reading a blob of the other network gave %v", err)
	}
}
