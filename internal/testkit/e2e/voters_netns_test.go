//go:build netns && linux

package e2e

import (
	"slices"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

// votersAtHome runs a schedule on two public voters and two that reach each other only through those as relays.
func votersAtHome(t *testing.T) {
	lab := netlab.New(t, netlab.Options{})
	first, second := lab.Public(), lab.Public()
	nats := []*netlab.NAT{lab.NAT(netlab.RandomizePorts), lab.NAT(netlab.RandomizePorts)}
	sites := []netlab.Site{first, second, nats[0], nats[1]}
	net := rig.Found(t, first, scheduleFlags...)
	net.Admit(net.Join(second, nats[0].Host(), nats[1].Host())...)
	net.Advance()
	awaitVoterCount(t, net.Founder, 4)
	for _, home := range net.Nodes[2:] {
		awaitRelay(home, net.Nodes[0])
		awaitRelay(home, net.Nodes[1])
	}
	partition := fault{"partition", func(_ *testing.T, n, _ *rig.Node) func() {
		lab.Partition(sites[slices.Index(net.Nodes, n)])
		return lab.Heal
	}}
	runSchedule(t, net, lab.Public(), slices.Repeat([]fault{partition}, len(sites)), 1, 1)
}
