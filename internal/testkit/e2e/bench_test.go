//go:build netns && linux

package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/netlab"
	"github.com/walrusd/walrusd/protocols"
)

// BenchmarkSlowLinks has 100 ms between any two sites of a village of 1000 shards.
// The gateway, behind a NAT of its own, is connected already; each walrus command
// starts cold, and has to dial and punch. For a small blob, round-trips/op is the
// protocol's count plus a little for computing. For a large one it is mostly transfer.
func BenchmarkSlowLinks(b *testing.B) {
	for _, size := range []int{1 << 10, largeBlob} {
		b.Run(fmt.Sprintf("%dKiB", size>>10), func(b *testing.B) { slowLinks(b, size) })
	}
}

func slowLinks(b *testing.B, size int) {
	const roundTrip = 100 * time.Millisecond
	v := newVillage(b, netlab.Options{RoundTrip: roundTrip}, netlab.PreservePorts, 3, 1000)
	members, blobs := slices.Clone(v.Nodes), int64(0)
	gateway := v.Join(v.lab.NAT(netlab.PreservePorts).Host())[0]
	v.Allow(gateway.CLI())
	// settle lets the members that a store has left behind catch up.
	settle := func() {
		blobs++
		for _, n := range members {
			n.Await("have every blob", func(h protocols.Health) bool {
				return h.Blobs == blobs && h.MissingBlobs == 0 && h.Disk.StoredBytes > blobs*int64(size)
			})
		}
	}
	measure := func(name string, operation func(*testing.B)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				operation(b)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(roundTrip)/float64(b.N), "round-trips/op")
		})
	}
	blob := store(b, gateway, 1, size)[0]
	settle()
	check(b, gateway, blob)

	measure("read/gateway", func(b *testing.B) { check(b, gateway, blob) })
	measure("read/command", func(b *testing.B) { check(b, v.user, blob) })
	// From the start of a process that has only its key, until it has its quarter of the blob.
	patient := v.homes[0]
	measure("heal", func(*testing.B) {
		patient.Wipe()
		patient.Resume()
		patient.Await("heal", func(h protocols.Health) bool { return h.Healing.HealedBlobs == 1 })
	})
	rig.Eventually(b, func() error { _, err := v.user.Run("health", patient.ID); return err })
	store(b, gateway, 1, size) // which connects to the new process
	settle()
	storeThrough := func(client rig.Client) func(*testing.B) {
		return func(b *testing.B) {
			store(b, client, 1, size)
			b.StopTimer()
			settle()
			b.StartTimer()
		}
	}
	measure("store/gateway", storeThrough(gateway))
	measure("store/command", storeThrough(v.user))
}
