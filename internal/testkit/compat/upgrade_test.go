//go:build compat

package compat

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// share is the shards of each of the four nodes, and moved is how many of them change hands.
	share, moved = 7, 2
	// stakePerShard makes a node's stake say how many shards it gets.
	stakePerShard = 100
	blobSize      = 200_000
)

// network is four nodes that begin on the release, and a user who stays on it.
type network struct {
	*rig.Network
	t    *testing.T
	user *rig.CLI
	// blobs are all that have been stored.
	blobs []rig.Blob
}

func releasedNetwork(t *testing.T) *network {
	old := release(t)
	w := &network{Network: old.Found(t, rig.Loopback, "--shards", strconv.Itoa(4*share)), t: t}
	w.JoinWith([]string{"--port-map=false"}, rig.Loopback, rig.Loopback, rig.Loopback)
	var peers []string
	for _, n := range w.Nodes {
		w.assign(n, share)
		peers = append(peers, "--peer", n.Addr())
	}
	w.Advance()
	w.user = rig.NewCLI(t, rig.Loopback, peers...).Using(old)
	w.Allow(w.user)
	return w
}

func (w *network) assign(n *rig.Node, shards int) {
	w.Admin.Must("admit", n.ID, "--stake", strconv.Itoa(shards*stakePerShard))
}

// underTraffic calls change while the user stores and reads. None of that may fail.
func (w *network) underTraffic(change func(*rig.Traffic)) {
	w.t.Helper()
	traffic := rig.StartTraffic(w.t, blobSize, 100*time.Millisecond, w.user)
	traffic.Await(1)
	change(traffic)
	traffic.Await(1)
	w.blobs = append(w.blobs, traffic.Finish()...)
}

func (w *network) check(through rig.Client, blobs ...rig.Blob) {
	w.t.Helper()
	for _, blob := range blobs {
		if err := through.Check(blob); err != nil {
			w.t.Fatal(err)
		}
	}
}

// exchange stores a blob through each client, and reads it through all of them.
func (w *network) exchange(clients ...rig.Client) {
	w.t.Helper()
	for _, writer := range clients {
		blob, err := writer.Store(rig.NewBlob(blobSize))
		if err != nil {
			w.t.Fatal(err)
		}
		w.blobs = append(w.blobs, blob)
		for _, reader := range clients {
			w.check(reader, blob)
		}
	}
}

// upgrade restarts a node with the working tree's binary. It must find its data, and not heal it.
func (w *network) upgrade(n *rig.Node) {
	w.t.Helper()
	n.Build = rig.Current
	if n != w.Founder {
		earlier := len(w.blobs)
		w.underTraffic(func(traffic *rig.Traffic) {
			n.Stop()
			traffic.Await(1)
			n.Resume()
			n.AwaitWhole()
		})
		missed := len(w.blobs) - earlier
		if healed := n.AwaitWhole().Healing.HealedBlobs; healed > int64(missed) {
			w.t.Errorf("%s healed %d blobs, and can have missed only %d", n.Name, healed, missed)
		}
		return
	}
	// Writes need the founder, so only reads go on.
	n.Stop()
	w.check(w.user, w.blobs[0], w.blobs[len(w.blobs)-1])
	n.Resume()
	if healed := n.AwaitWhole().Healing.HealedBlobs; healed > 0 {
		w.t.Errorf("%s healed %d blobs, and has missed none", n.Name, healed)
	}
}

// move changes the epoch so that giver and taker have these many shards, and waits
// until the giver has freed the rest. The bystander shows what a shard weighs.
func (w *network) move(giver *rig.Node, keeps int, taker *rig.Node, gets int, bystander *rig.Node) {
	w.t.Helper()
	w.assign(giver, keeps)
	w.assign(taker, gets)
	w.underTraffic(func(*rig.Traffic) { w.Advance() })
	perShard := float64(bystander.AwaitWhole().Disk.StoredBytes) / share
	for n, shards := range map[*rig.Node]int{giver: keeps, taker: gets} {
		n.Await(fmt.Sprintf("hold just %d shards of about %.0f bytes", shards, perShard), func(h protocols.Health) bool {
			held := float64(h.Disk.StoredBytes) / perShard
			return h.Shards == shards && h.LeavingShards == 0 && h.SetAside.Bytes == 0 && held > float64(shards)-0.5 && held < float64(shards)+0.5
		})
	}
}

func TestRollingUpgrade(t *testing.T) {
	t.Parallel()
	for name, order := range map[string][]int{"founder first": {0, 1, 2, 3}, "founder last": {3, 2, 1, 0}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := releasedNetwork(t)
			newUser := w.user.Using(rig.Current)
			w.exchange(w.user, newUser, w.Nodes[1].CLI().Using(rig.Current))
			for _, args := range [][]string{{"info"}, {"health"}, {"list-blobs"}, {"blob-status", w.blobs[0].ID}} {
				newUser.Must(args...)
			}

			for step, index := range order {
				upgraded := w.Nodes[index]
				w.upgrade(upgraded)
				if step == len(order)-1 {
					break
				}
				old, bystander := w.Nodes[order[step+1]], w.Nodes[order[(step+2)%len(order)]]
				w.move(old, share-moved, upgraded, share+moved, bystander)
				w.move(upgraded, share, old, share, bystander)
				w.exchange(old, upgraded, newUser, upgraded.CLI().Using(release(t)))
			}

			w.underTraffic(func(*rig.Traffic) { w.Advance() })
			for _, args := range [][]string{{"info"}, {"health"}, {"list-blobs"}, {"extend", "--all"}} {
				w.user.Must(args...)
			}
			w.check(w.user, w.blobs[0])
			// Each half of the network must be able to give every blob alone.
			for _, half := range [][2][]*rig.Node{{w.Nodes[:2], w.Nodes[2:]}, {w.Nodes[2:], w.Nodes[:2]}} {
				for _, n := range half[0] {
					if !n.Process().Running() {
						n.Resume()
					}
				}
				for _, n := range half[1] {
					n.AwaitWhole()
					n.Stop()
				}
				w.check(half[0][0], w.blobs...)
			}
		})
	}
}

// digests returns a hash of each file under dir.
func digests(t *testing.T, dir string) map[string][sha256.Size]byte {
	t.Helper()
	sums, files := map[string][sha256.Size]byte{}, os.DirFS(dir)
	if err := fs.WalkDir(files, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(files, path)
		sums[path] = sha256.Sum256(data)
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return sums
}

func TestReleaseRefusesAnUpgradedDirectoryUntouched(t *testing.T) {
	t.Parallel()
	n := release(t).Found(t, rig.Loopback, "--shards", "10").Founder
	blob, err := n.Store(rig.NewBlob(blobSize))
	if err != nil {
		t.Fatal(err)
	}
	runCurrent := func() {
		t.Helper()
		n.Build = rig.Current
		n.Start()
		if err := n.Check(blob); err != nil {
			t.Fatal(err)
		}
		n.Stop()
	}
	n.Stop()
	runCurrent()

	before := digests(t, n.Dir)
	n.Build = release(t)
	if said := n.Refusal(); !strings.Contains(said, "upgrade walrusd") {
		t.Errorf("the release does not say that the format is newer: %s", said)
	}
	if after := digests(t, n.Dir); !maps.Equal(before, after) {
		maps.DeleteFunc(after, func(path string, sum [sha256.Size]byte) bool { return before[path] == sum })
		t.Errorf("the release has changed the directory's %d files; written: %v", len(before), slices.Sorted(maps.Keys(after)))
	}
	runCurrent()
}

func TestAnUpgradedMemberGetsItsNoteAtTheFirstStart(t *testing.T) {
	t.Parallel()
	w := release(t).Found(t, rig.Loopback, "--shards", "10")
	member := w.JoinWith([]string{"--port-map=false"}, rig.Loopback)[0]
	address := w.Founder.Addr()
	member.Stop()
	w.Founder.Stop()
	member.Build = rig.Current
	member.Resume()
	member.Wipe()
	if said := member.Refusal(); !strings.Contains(said, "--join "+address) {
		t.Errorf("it does not say how to rejoin: %s", said)
	}
}
