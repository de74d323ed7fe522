package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

func local(n int) []rig.Machine { return slices.Repeat([]rig.Machine{rig.Loopback}, n) }

// committee starts that many equal members on loopback.
func committee(t *testing.T, members int, founderFlags ...string) *rig.Network {
	t.Helper()
	net := rig.Found(t, rig.Loopback, founderFlags...)
	if members > 1 {
		net.Admit(net.Join(local(members - 1)...)...)
		net.Advance()
	}
	return net
}

func store(t testing.TB, through rig.Client, count, size int) (blobs []rig.Blob) {
	t.Helper()
	for range count {
		blob, err := through.Store(rig.NewBlob(size))
		if err != nil {
			t.Fatal(err)
		}
		blobs = append(blobs, blob)
	}
	return blobs
}

func check(t testing.TB, through rig.Client, blobs ...rig.Blob) {
	t.Helper()
	for _, blob := range blobs {
		if err := through.Check(blob); err != nil {
			t.Fatal(err)
		}
	}
}

func awaitMetric(t testing.TB, n *rig.Node, name string, least float64, labels ...string) {
	t.Helper()
	rig.Eventually(t, func() error {
		if value := n.Metric(name, labels...); value < least {
			return fmt.Errorf("%s%v of %s is %v, and not yet %v", name, labels, n.Name, value, least)
		}
		return nil
	})
}

// storing returns the service of storing a new blob and reading it back.
func storing(through rig.Client) func() error {
	return func() error {
		blob, err := through.Store(rig.NewBlob(100_000))
		if err != nil {
			return err
		}
		return through.Check(blob)
	}
}
