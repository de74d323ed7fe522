//go:build netns && linux

package e2e

import (
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

// The homes have two thirds of the shards, so no store succeeds without them.
func TestHomesOfAClosedNetwork(t *testing.T) {
	for name, mapping := range map[string]netlab.Mapping{"punched": netlab.PreservePorts, "relayed": netlab.RandomizePorts} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lab := netlab.New(t, netlab.Options{})
			w := rig.Found(t, lab.Public(), "--shards", "12")
			w.Admin.Must("access", "closed")
			var home *rig.Node
			for _, name := range []string{"first", "second"} {
				home = rig.NewNode(t, lab.NAT(mapping).Host(), name)
				home.Start("--join", strings.TrimSpace(w.Admin.Must("invite")))
				w.Nodes = append(w.Nodes, home)
				awaitRelay(home, w.Founder)
			}
			w.AwaitEpoch(3)

			const size = 1 << 20
			user := rig.NewCLI(t, lab.NAT(mapping).Host(), "--peer", strings.TrimSpace(w.Admin.Must("invite", "--writer")))
			before := w.Founder.Metric("walrus_p2p_relayed_bytes_total")
			blobs := store(t, user, 1, size)
			check(t, user, blobs...)
			if relayed := w.Founder.Metric("walrus_p2p_relayed_bytes_total") - before; (relayed > size) != (name == "relayed") {
				t.Errorf("the relay carried %.0f bytes", relayed)
			}

			stranger := rig.NewCLI(t, lab.NAT(mapping).Host(), "--peer", home.Addr())
			if _, err := stranger.Run("read", blobs[0].ID); err == nil || !strings.Contains(err.Error(), "walrus allow 0x") {
				t.Errorf("a stranger with %s got %v", home.Addr(), err)
			}
			w.Allow(stranger)
			check(t, stranger, blobs...)
		})
	}
}
