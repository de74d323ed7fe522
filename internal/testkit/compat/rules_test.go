//go:build compat

package compat

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

// says runs a command, and checks whether it fails and what it prints to standard error.
func says(t *testing.T, user *rig.CLI, fails bool, words []string, args ...string) {
	t.Helper()
	p := user.Launch([]byte("a blob"), args...)
	if err := p.Wait(); (err != nil) != fails {
		t.Fatalf("walrus %s: got error %v, want one: %v", args, err, fails)
	}
	for _, word := range words {
		if !strings.Contains(p.Stderr.String(), word) {
			t.Fatalf("walrus %s does not say %q:\n%s", args, word, p.Stderr.String())
		}
	}
}

func awaitLog(t *testing.T, n *rig.Node, words string) {
	t.Helper()
	rig.Eventually(t, func() error {
		if !strings.Contains(n.Process().Stderr.String(), words) {
			return fmt.Errorf("%s has not logged %q", n.Name, words)
		}
		return nil
	})
}

// outlast keeps the user's blobs with the new command, and reads them with the old one after
// more epochs than a blob can be stored for.
func (w *network) outlast(epochs int) {
	w.t.Helper()
	w.user.Using(rig.Current).Must("keep", "--all")
	for range epochs + 1 {
		w.Advance()
	}
	w.check(w.user, w.blobs...)
	if out := w.user.Must("extend", "--all"); strings.Count(out, "lasts as long as this network allows") != len(w.blobs) {
		w.t.Fatalf("the release extends %d kept blobs so:\n%s", len(w.blobs), out)
	}
	for _, args := range [][]string{{"info"}, {"health"}, {"list-blobs"}, {"blob-status", w.blobs[0].ID}} {
		w.user.Must(args...)
	}
	w.exchange(w.user)
}

func TestUpgradeNetwork(t *testing.T) {
	t.Parallel()
	old := release(t)
	w := &network{Network: old.Found(t, rig.Loopback, "--shards", "10", "--max-epochs-ahead", "3"), t: t}
	joined := w.JoinWith([]string{"--port-map=false"}, rig.Loopback, rig.Loopback)
	member, candidate := joined[0], joined[1]
	w.Nodes = w.Nodes[:2]
	w.Admit(member)
	w.Advance()
	w.user = rig.NewCLI(t, rig.Loopback, "--peer", w.Founder.Addr(), "--peer", member.Addr()).Using(old)
	w.Allow(w.user)
	w.exchange(w.user)
	admin := w.Admin.Using(rig.Current)
	swap := func(n *rig.Node) {
		n.Stop()
		n.Build = rig.Current
		n.Resume()
	}

	says(t, admin, true, []string{w.Founder.ID, "older walrusd"}, "upgrade-network")
	says(t, admin, true, []string{"walrus upgrade-network"}, "keep", "--all")
	says(t, admin, false, nil, "store", "-", "--epochs", "1")
	says(t, admin, false, []string{"1 blob (6 B) would expire"}, "advance-epoch")
	w.AwaitEpoch(3)
	says(t, admin, false, []string{"will expire", "in epoch 6", "walrus upgrade-network"}, "store", "-")

	swap(w.Founder)
	says(t, admin, true, []string{"older walrusd runs on " + member.ID}, "upgrade-network")
	w.exchange(w.user) // the refusal has left the old member following
	swap(member)
	rig.Eventually(t, func() error {
		_, err := admin.Run("upgrade-network")
		return err
	})
	says(t, admin, true, []string{"upgrade its walrusd"}, "admit", candidate.ID)
	w.exchange(w.user, w.user.Using(rig.Current))
	w.outlast(3)
	awaitLog(t, candidate, "upgrade walrusd")
}

func (w *network) awaitVoters() {
	for _, n := range w.Nodes {
		n.Await("vote with the others", func(h protocols.Health) bool {
			return h.Chain.Voter && h.Chain.VotersMissing == 0 && n.Metric("walrus_voters") == float64(len(w.Nodes))
		})
	}
}

func TestAReleasedNetworkMovesToVoters(t *testing.T) {
	t.Parallel()
	w := releasedNetwork(t)
	w.exchange(w.user)
	id := w.Founder.AwaitWhole().Network
	for _, n := range w.Nodes {
		n.Stop()
		n.Build = rig.Current
		n.Resume()
	}
	w.Admin = w.Admin.Using(rig.Current)
	w.underTraffic(func(*rig.Traffic) {
		rig.Eventually(t, func() error {
			_, err := w.Admin.Run("upgrade-network")
			return err
		})
		w.awaitVoters()
	})
	if now := w.Nodes[1].AwaitWhole().Network; now != id {
		t.Errorf("the network's ID was %s, and is %s", id, now)
	}

	// The released client needs the founder for writes, and only for those.
	w.Nodes[1].Kill()
	w.exchange(w.user)
	w.Nodes[1].Resume()
	w.awaitVoters()
	w.Nodes[1].AwaitWhole()
	w.Founder.Kill()
	blob, err := w.user.Using(rig.Current).Store(rig.NewBlob(blobSize))
	if err != nil {
		t.Fatal(err)
	}
	w.check(w.user, append(w.blobs, blob)...)
	for _, args := range [][]string{{"info"}, {"list-blobs"}, {"blob-status", blob.ID}} {
		w.user.Must(args...)
	}
	says(t, w.user, true, []string{"founder"}, "store", "-")
	w.Founder.Resume()
	w.awaitVoters()
	w.exchange(w.user)
}

func TestReleaseOnANewlyFoundedNetwork(t *testing.T) {
	t.Parallel()
	old := release(t)
	w := &network{Network: rig.Found(t, rig.Loopback, "--shards", "10", "--max-epochs-ahead", "2"), t: t}
	w.user = rig.NewCLI(t, rig.Loopback, "--peer", w.Founder.Addr()).Using(old)
	w.Allow(w.user)
	w.exchange(w.user, w.user.Using(rig.Current))
	w.outlast(2)

	joiner := rig.NewNode(t, rig.Loopback, "joiner")
	joiner.Build = old
	joiner.Launch("--join", w.Founder.Addr(), "--port-map=false")
	awaitLog(t, joiner, "upgrade walrusd")
	joiner.Stop()

	// The ledger alone, so that no other file's format is what refuses.
	w.Founder.Stop()
	ledger, err := os.ReadFile(filepath.Join(w.Founder.Dir, "ledger.db"))
	if err != nil {
		t.Fatal(err)
	}
	n := rig.NewNode(t, rig.Loopback, "downgraded")
	n.Build, n.Key = old, w.Founder.Key
	path := filepath.Join(n.Dir, "ledger.db")
	if err := errors.Join(os.Mkdir(n.Dir, 0o700), os.WriteFile(path, ledger, 0o600)); err != nil {
		t.Fatal(err)
	}
	n.Launch()
	if err := n.Process().Wait(); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("the release does not refuse the ledger: %v", err)
	}
	if after, err := os.ReadFile(path); err != nil || !bytes.Equal(ledger, after) {
		t.Errorf("the release has changed the ledger (%v)", err)
	}
}
