//go:build soak

package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

var soakTime = flag.Duration("soak", 10*time.Minute, "how long each soak test runs")

const (
	soakWriters, soakWrites = 3, 8 // in each epoch
	soakLifetime            = 3
	// soakWarmUp is the epochs after which blobs expire as fast as they come.
	soakWarmUp = soakLifetime + 2
)

// levels are what a node uses, by name.
type levels map[string]float64

// soakSlack is what a level may rise by, besides a quarter of itself.
var soakSlack = levels{"goroutines": 20, "descriptors": 8, "memory KiB": 32 << 10, "disk KiB": 32 << 10}

func measureLevels(t *testing.T, n *rig.Node) levels {
	memory, err := anonymousMemory(n.Process())
	if err != nil {
		t.Fatal(err)
	}
	var disk int64
	for _, file := range filesIn(t, n.Dir) {
		if info, err := os.Stat(filepath.Join(n.Dir, file)); err == nil { // else it has just been reclaimed
			disk += info.Size()
		}
	}
	return levels{
		"goroutines": n.Metric("go_goroutines"), "descriptors": n.Metric("process_open_fds"),
		"memory KiB": float64(memory >> 10), "disk KiB": float64(disk >> 10),
	}
}

// TestSoak gives every epoch the same work, so that whatever grows is a leak. Two
// of the five nodes never restart, since a restart would hide one.
func TestSoak(t *testing.T) {
	net := committee(t, 5, "--shards", "100")
	steady, restless := net.Nodes[:2], net.Nodes[2:]
	clients := [soakWriters]rig.Client{steady[0], steady[1], steady[1].CLI()}
	random := rand.New(rand.NewPCG(1, 2))
	history := make([][]levels, len(net.Nodes))
	var live, expired []rig.Blob
	var epoch chain.Epoch

	for start, round := time.Now(), 0; time.Since(start) < *soakTime || round < soakWarmUp+6; round++ {
		var writers sync.WaitGroup
		var written [soakWriters][]rig.Blob
		for i, client := range clients {
			writers.Go(func() { written[i] = soakWork(t, client, live, uint64(round*soakWriters+i)) })
		}
		func() {
			defer writers.Wait()
			// Meanwhile shards move, and a node restarts in one of three ways.
			net.Admin.Must("admit", restless[random.IntN(len(restless))].ID, "--stake", fmt.Sprint(700+random.IntN(600)))
			epoch = net.BeginEpoch()
			victim := restless[random.IntN(len(restless))]
			[]func(){victim.Stop, victim.Kill, victim.Stop, victim.Kill, victim.Wipe}[round%5]()
			victim.Resume()
		}()
		if t.Failed() {
			return
		}
		net.AwaitEpoch(epoch)
		live = slices.DeleteFunc(slices.Concat(live, slices.Concat(written[:]...)), func(blob rig.Blob) bool {
			if blob.End <= epoch {
				expired = append(expired, blob)
			}
			return blob.End <= epoch
		})
		for i, n := range net.Nodes {
			n.Await("sweep what has expired", func(h protocols.Health) bool { return h.Blobs == int64(len(live)) && h.LeavingShards == 0 })
			if round >= soakWarmUp {
				history[i] = append(history[i], measureLevels(t, n))
			}
		}
	}

	t.Logf("%d epochs; %d blobs live, %d expired", epoch, len(live), len(expired))
	for i, n := range net.Nodes {
		check(t, n, live...)
		if n.Check(expired[len(expired)-1]) == nil {
			t.Errorf("%s serves a blob that has expired", n.Name)
		}
		third := len(history[i]) / 3
		for name, slack := range soakSlack {
			early, late := meanLevel(history[i][:third], name), meanLevel(history[i][2*third:], name)
			t.Logf("%-8s %-12s %8.0f in the first third, %8.0f in the last", n.Name, name, early, late)
			if early == 0 || late > 1.25*early+slack {
				t.Errorf("%s of %s are not level", name, n.Name)
			}
		}
	}
	for _, n := range net.Nodes {
		checkTidy(t, n)
	}
}

// soakWork is one user's stores and reads during one epoch change.
func soakWork(t *testing.T, client rig.Client, older []rig.Blob, seed uint64) (written []rig.Blob) {
	random := rand.New(rand.NewPCG(seed, 0))
	// Those of the latest round outlive this change.
	older = older[max(0, len(older)-soakWriters*soakWrites):]
	for i := range soakWrites {
		var err error
		blob := rig.NewBlob(16<<(i*17/(soakWrites-1)) + random.IntN(1000))
		switch client := client.(type) {
		case *rig.Node:
			blob, err = client.StoreWith(blob, fmt.Sprint("epochs=", soakLifetime))
		case *rig.CLI:
			blob, err = client.StoreWith(blob, "--epochs", fmt.Sprint(soakLifetime))
		}
		if err == nil {
			written, err = append(written, blob), client.Check(blob)
		}
		if err == nil && len(older) > 0 {
			err = client.Check(older[random.IntN(len(older))])
		}
		if err != nil {
			t.Error(err)
			break
		}
	}
	return written
}

func meanLevel(samples []levels, name string) (mean float64) {
	for _, sample := range samples {
		mean += sample[name] / float64(len(samples))
	}
	return mean
}
