package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// unmount stops the node and takes its data directory away until mount is called.
func unmount(t *testing.T, n *rig.Node) (mount func()) {
	t.Helper()
	n.Kill()
	disk := filepath.Join(t.TempDir(), "disk")
	must(t, os.Rename(n.Dir, disk))
	return func() {
		n.Kill()
		must(t, os.RemoveAll(n.Dir))
		must(t, os.Rename(disk, n.Dir))
	}
}

func stateDir(n *rig.Node) string { return filepath.Join(n.Home, ".local", "state") }

func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%q is missing from:\n%s", word, text)
		}
	}
}

func awaitLog(t *testing.T, n *rig.Node, words string) {
	t.Helper()
	rig.Eventually(t, func() error {
		if log := n.Process().Stderr.String(); !strings.Contains(log, words) {
			return fmt.Errorf("%s has not said %q: %s", n.Name, words, log)
		}
		return nil
	})
}

func TestAnEmptyDataDirectoryFoundsNoSecondNetwork(t *testing.T) {
	t.Parallel()
	net := committee(t, 2, "--shards", "10")
	founder, member := net.Founder, net.Nodes[1]
	blobs := store(t, founder, 1, 1000)
	network := founder.AwaitWhole().Network

	// The founder learned of its member while it ran, and is killed.
	rig.Eventually(t, func() error {
		if note, _ := os.ReadFile(founder.Key + ".served.json"); !strings.Contains(string(note), member.ID) {
			return fmt.Errorf("the note lacks the member: %s", note)
		}
		return nil
	})
	mount := unmount(t, founder)
	wantWords(t, founder.Refusal(), network, "not mounted", "--join "+member.Addr(), "once with --new-network.")
	if _, err := os.Stat(founder.Dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the refused start has made the data directory (%v)", err)
	}
	mount()
	founder.Start()

	// Either note is enough: that in the state directory, and that beside the key.
	unmount(t, member)
	beside := member.Key + ".served.json"
	must(t, os.Rename(beside, beside+".away"))
	member.Refusal("--data-dir", t.TempDir())
	must(t, os.Rename(beside+".away", beside))
	must(t, os.RemoveAll(stateDir(member)))
	advice := member.Refusal()

	// A join that never got through leaves files, but no network.
	founder.Stop()
	join := strings.Fields(regexp.MustCompile(`--join .*`).FindString(advice))
	member.Launch(join...)
	awaitLog(t, member, "cannot join yet")
	member.Stop()
	wantWords(t, member.Refusal(), network)

	founder.Resume()
	member.Start(join...)
	if h := member.AwaitWhole(); h.Network != network {
		t.Errorf("the advice led to network %s", h.Network)
	}
	check(t, member, blobs...)
}

func TestAKeyThatIsGoneWithItsDirectoryIsNotReplaced(t *testing.T) {
	t.Parallel()
	founder := committee(t, 1, "--shards", "10").Founder
	member := rig.NewNode(t, rig.Loopback, "member")
	member.Key = filepath.Join(member.Dir, "key.pem")
	member.Start("--join", founder.Addr())
	unmount(t, member)
	wantWords(t, member.Refusal(), member.ID, "restore that key", "--join "+founder.Addr())
	if _, err := os.Stat(member.Key); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the refused start has made a key (%v)", err)
	}
}

func TestNewNetworkCountsOnceAndReplacesNothing(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t, rig.Loopback, "founder")
	config := filepath.Join(n.Home, "walrusd.yaml")
	must(t, os.WriteFile(config, []byte("shards: 10\nnew-network: yes\n"), 0o600))
	n.Start("--config", config)
	member := rig.NewNode(t, rig.Loopback, "member")
	member.Start("--join", n.Addr())
	n.CLI().Must("admit", member.ID)
	blobs := store(t, n, 1, 1000)
	first := n.AwaitWhole().Network
	member.Stop()
	n.Stop()

	mount := unmount(t, n)
	wantWords(t, n.Refusal("--config", config), "counts only once", "once with --new-network=2.")
	n.Start("--config", config, "--new-network=2")
	if n.AwaitWhole().Network == first {
		t.Error("it has founded no new network")
	}
	n.Wipe()
	wantWords(t, n.Refusal("--config", config, "--new-network=2"), first, "once with --new-network=3.")
	wantWords(t, n.Refusal("--new-network=3", "--join", "/ip4/127.0.0.1/tcp/1/p2p/"+member.ID), "cannot go with --join")

	mount()
	n.Start("--new-network=3")
	awaitLog(t, n, "--new-network has no effect")
	check(t, n, blobs...)
}

func TestALoneNodeIsWarnedAndNoNoteStopsANode(t *testing.T) {
	t.Parallel()
	n := committee(t, 1, "--shards", "10").Founder
	network := n.AwaitWhole().Network
	n.Wipe()
	n.Resume()
	awaitLog(t, n, "has run network "+network+" alone")
	n.Stop()

	// Nothing can be written in either place, even by root.
	must(t, os.RemoveAll(stateDir(n)))
	must(t, os.WriteFile(stateDir(n), nil, 0o600))
	beside := n.Key + ".served.json"
	const newer = `{"version": 2, "served": 7}`
	must(t, os.WriteFile(beside, []byte(newer), 0o600))
	n.Resume()
	awaitLog(t, n, "cannot keep a note")
	check(t, n, store(t, n, 1, 1000)...)
	if note, _ := os.ReadFile(beside); string(note) != newer {
		t.Errorf("the newer note has become %s", note)
	}
	n.Wipe()
	wantWords(t, n.Refusal(), "newer format", "--new-network")
}

func awaitTwinWarning(t *testing.T, nodes ...*rig.Node) {
	t.Helper()
	const words = "Two nodes are running with one key"
	for _, n := range nodes {
		n.Await("warn of twins", func(h protocols.Health) bool {
			return slices.ContainsFunc(h.Warnings, func(w string) bool { return strings.Contains(w, words) })
		})
		awaitLog(t, n, words)
	}
}

func TestTwoNodesWithOneKeyAreReported(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		members, original int
		copied            bool
	}{
		"a copy of a lone founder":  {1, 0, true},
		"a copy of a member":        {2, 1, true},
		"the founder's key joining": {2, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			net := committee(t, c.members, "--shards", "10")
			original, twin := net.Nodes[c.original], rig.NewNode(t, rig.Loopback, "twin")
			twin.Key = original.Key
			var flags []string
			if c.copied {
				original.Stop()
				must(t, os.CopyFS(twin.Dir, os.DirFS(original.Dir)))
				original.Resume()
			} else {
				flags = []string{"--join", net.Nodes[1].Addr()}
			}
			for _, n := range net.Nodes {
				if h := n.AwaitWhole(); len(h.Warnings) > 0 {
					t.Errorf("%s warns of %q", n.Name, h.Warnings)
				}
			}
			twin.Start(flags...)
			awaitTwinWarning(t, append(net.Nodes, twin)...)
		})
	}
}
