//go:build netns && linux

package compat

import (
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/netlab"
	"github.com/walrusd/walrusd/protocols"
)

// Each of two homes and two users is behind a NAT of its own. One of each runs the release, and so at first does their relay.
func TestReleaseAndCurrentPunchBothWays(t *testing.T) {
	const size = 2 << 20
	builds := []rig.Build{release(t), rig.Current}
	lab := netlab.New(t, netlab.Options{})
	net := builds[0].Found(t, lab.Public(), "--shards", "12") // a write needs all three members
	var homes []*rig.Node
	var writers []rig.Client
	for i, build := range builds {
		home := rig.NewNode(t, lab.NAT(netlab.PreservePorts).Host(), []string{"old", "new"}[i])
		home.Build = build
		home.Start("--join", net.Founder.Addr())
		user := rig.NewCLI(t, lab.NAT(netlab.PreservePorts).Host(), "--peer", net.Founder.Addr()).Using(build)
		net.Allow(user)
		net.Nodes, homes, writers = append(net.Nodes, home), append(homes, home), append(writers, user, home)
	}
	net.Admit(homes...)
	net.Advance()

	for _, build := range builds {
		if build != net.Founder.Build {
			net.Founder.Stop()
			net.Founder.Build = build
			net.Founder.Resume()
			for _, home := range homes { // so that they have to punch anew
				home.Stop()
				home.Resume()
			}
		}
		for _, home := range homes {
			home.Await("advertise its relay", func(h protocols.Health) bool {
				return slices.ContainsFunc(h.Addrs, func(addr string) bool { return strings.Contains(addr, "/p2p-circuit") })
			})
		}
		for _, writer := range writers {
			if _, err := writer.Store(rig.NewBlob(size)); err != nil {
				t.Fatal(err)
			}
		}
		if relayed := net.Founder.Metric("walrus_p2p_relayed_bytes_total"); relayed == 0 || relayed > size/4 {
			t.Errorf("the relay carried %.0f bytes, which should be just the introductions", relayed)
		}
	}
}
