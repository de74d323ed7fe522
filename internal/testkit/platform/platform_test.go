//go:build platform && linux

package platform

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

func TestMain(m *testing.M) { rig.Main(m) }

// emulated is a machine that runs the other system's build of each command.
type emulated struct{ emulator, binaries string }

func newEmulated(t *testing.T) rig.Machine {
	m := emulated{os.Getenv("WALRUS_TEST_EMULATOR"), os.Getenv("WALRUS_TEST_BINARIES")}
	if m.emulator == "" || m.binaries == "" {
		t.Fatal("run these tests with .ci/platform")
	}
	return m
}

func (m emulated) Command(name string, args ...string) *exec.Cmd {
	binary := filepath.Join(m.binaries, filepath.Base(name))
	if _, err := os.Stat(binary); err != nil {
		binary += ".exe"
	}
	return rig.Loopback.Command(m.emulator, append([]string{binary}, args...)...)
}

func (emulated) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return rig.Loopback.DialContext(ctx, network, address)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// loopbackOnly returns a node's flags for listening. Under Wine, Go cannot open a UDP socket.
func loopbackOnly() []string {
	flags := []string{"--http", "127.0.0.1:0", "--listen", "/ip4/127.0.0.1/tcp/0"}
	if filepath.Base(os.Getenv("WALRUS_TEST_EMULATOR")) == "wine" {
		return flags
	}
	return append(flags, "--listen", "/ip4/127.0.0.1/udp/0/quic-v1")
}

func shards() string {
	if testing.Short() {
		return "10"
	}
	return "1000"
}

// move starts a node on a copy of another's key and data directory.
func move(t *testing.T, from *rig.Node, to rig.Machine, name string) *rig.Node {
	n := rig.NewNode(t, to, name)
	check(t, os.CopyFS(n.Dir, os.DirFS(from.Dir)))
	key, err := os.ReadFile(from.Key)
	check(t, err)
	check(t, os.WriteFile(n.Key, key, 0o600))
	n.Start(loopbackOnly()...)
	return n
}

// interrupt is Ctrl-C, which is how a node is stopped on Windows.
func interrupt(t *testing.T, n *rig.Node) {
	t.Helper()
	n.Process().Signal(os.Interrupt)
	check(t, n.Process().Wait())
}

// The directory moves once after a crash, and once after a stop.
func TestDataDirectoryMovesBothWays(t *testing.T) {
	other := newEmulated(t)
	var blobs []rig.Blob
	use := func(n *rig.Node) {
		t.Helper()
		for _, client := range []rig.Client{n, n.CLI()} {
			blob, err := client.Store(rig.NewBlob(300_000))
			check(t, err)
			blobs = append(blobs, blob)
			check(t, client.Check(blob))
		}
		for _, blob := range blobs {
			check(t, n.Check(blob))
		}
		if health := n.AwaitWhole(); health.Healing.DamagedSlivers > 0 {
			t.Errorf("%s has found damage: %+v", n.Name, health)
		}
	}

	first := rig.Found(t, other, append(loopbackOnly(), "--shards", shards())...).Founder
	use(first)
	second := rig.NewNode(t, other, "second")
	second.Key, second.Dir = first.Key, first.Dir
	if said := second.Refusal(loopbackOnly()...); !strings.Contains(said, "in use") {
		t.Errorf("a second node in the directory says: %s", said)
	}
	first.Kill()

	native := move(t, first, rig.Loopback, "native")
	use(native)
	interrupt(t, native)

	back := move(t, native, other, "back")
	use(back)
	interrupt(t, back)

	out := filepath.Join(back.Home, "salvaged")
	if said, err := other.Command("walrusd", "salvage", back.Dir, "--out", out).CombinedOutput(); err != nil {
		t.Fatalf("salvage: %v: %s", err, said)
	}
	for _, blob := range blobs {
		if data, err := os.ReadFile(filepath.Join(out, blob.ID)); err != nil || string(data) != string(blob.Bytes()) {
			t.Errorf("blob %s is salvaged as %d other bytes: %v", blob.ID, len(data), err)
		}
	}
}

func TestFoldersAndFilesMoveBothWays(t *testing.T) {
	node := rig.Found(t, rig.Loopback, "--shards", "10").Founder
	foreign, native := rig.NewCLI(t, newEmulated(t), "--peer", node.Addr(), "--wallet", node.Key), node.CLI()
	files := fstest.MapFS{"a b.txt": {Data: []byte("one\r\ntwo\n")}, "sub/é/c": {Data: rig.NewBlob(100_000).Bytes()}, "empty": {}}
	for _, pair := range [][2]*rig.CLI{{foreign, native}, {native, foreign}} {
		from, to := pair[0], pair[1]
		check(t, os.CopyFS(filepath.Join(from.Home, "tree"), files))
		results, err := rig.JSON[[]struct {
			BlobStoreResult struct {
				NewlyCreated struct{ BlobObject struct{ BlobID string } }
			}
		}](from, "store", "--recursive", "tree")
		check(t, err)
		id := results[0].BlobStoreResult.NewlyCreated.BlobObject.BlobID
		to.Must("read", "--recursive", id, "--out", "copy")
		for name, file := range files {
			if data, err := os.ReadFile(filepath.Join(to.Home, "copy", name)); err != nil || string(data) != string(file.Data) {
				t.Errorf("%s is read as %d other bytes: %v", name, len(data), err)
			}
		}
	}

	blob, err := native.Store(rig.NewBlob(1000))
	check(t, err)
	path := filepath.Join(foreign.Home, "replaced")
	check(t, os.WriteFile(path, []byte("old"), 0o600))
	foreign.Must("read", blob.ID, "--out", "replaced")
	if data, err := os.ReadFile(path); err != nil || string(data) != string(blob.Bytes()) {
		t.Errorf("the file has %d other bytes: %v", len(data), err)
	}
}

// With one of four nodes down, nothing is certified or ordered unless the emulated one reaches the
// same state as the others, and signs.
func TestHealsAndVotesAmongNativeNodes(t *testing.T) {
	if testing.Short() {
		t.Skip("consensus is slow under emulation")
	}
	network := rig.Found(t, rig.Loopback, "--shards", "12")
	old, err := network.Founder.Store(rig.NewBlob(300_000))
	check(t, err)
	foreign := network.JoinWith(loopbackOnly(), newEmulated(t))[0]
	network.Admit(append(network.Join(rig.Loopback, rig.Loopback), foreign)...)
	network.Advance()
	for _, n := range network.Nodes {
		n.Await("vote", func(h protocols.Health) bool { return h.Chain.Voter && h.Chain.VotersMissing == 0 })
	}

	network.Founder.Kill()
	var fresh rig.Blob
	rig.Eventually(t, func() (err error) {
		fresh, err = foreign.Store(rig.NewBlob(300_000))
		return err
	})
	check(t, foreign.Check(old))
	check(t, network.Nodes[2].Check(fresh))
}
