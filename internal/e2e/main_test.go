package e2e

import (
	"slices"
	"testing"

	"github.com/walrusd/walrusd/internal/e2e/rig"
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
