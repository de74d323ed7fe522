package rig

import (
	"fmt"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/protocols"
)

// A Network is a private network, and its founder's command line.
type Network struct {
	Founder *Node
	Admin   *CLI
	// Nodes are all that have joined, the founder first.
	Nodes []*Node

	t testing.TB
}

// Found starts a network of one node.
func Found(t testing.TB, machine Machine, flags ...string) *Network {
	t.Helper()
	return Current.Found(t, machine, flags...)
}

// Found starts a network of one node of this version. Nodes that join run the
// version that the founder then has.
func (b Build) Found(t testing.TB, machine Machine, flags ...string) *Network {
	t.Helper()
	founder := NewNode(t, machine, "founder")
	founder.Build = b
	founder.Start(flags...)
	return &Network{Founder: founder, Admin: founder.CLI(), Nodes: []*Node{founder}, t: t}
}

// Join starts a candidate on each machine.
func (w *Network) Join(machines ...Machine) []*Node {
	w.t.Helper()
	return w.JoinWith(nil, machines...)
}

// JoinWith is Join with more flags than --join.
func (w *Network) JoinWith(flags []string, machines ...Machine) (nodes []*Node) {
	w.t.Helper()
	flags = append([]string{"--join", w.Founder.Addr()}, flags...)
	for _, machine := range machines {
		n := NewNode(w.t, machine, fmt.Sprint("node", len(w.Nodes)))
		n.Build = w.Founder.Build
		n.Launch(flags...)
		nodes, w.Nodes = append(nodes, n), append(w.Nodes, n)
	}
	for _, n := range nodes {
		n.AwaitReady()
	}
	return nodes
}

// Admit gives the nodes equal stakes.
func (w *Network) Admit(nodes ...*Node) {
	w.t.Helper()
	for _, n := range nodes {
		w.Admin.Must("admit", n.ID)
	}
}

// Retire retires the nodes.
func (w *Network) Retire(nodes ...*Node) {
	w.t.Helper()
	for _, n := range nodes {
		w.Admin.Must("retire", n.ID)
	}
}

// Allow lets a user store blobs.
func (w *Network) Allow(user *CLI) {
	w.t.Helper()
	account, err := JSON[struct{ Address string }](user, "address")
	if err != nil {
		w.t.Fatal(err)
	}
	w.Admin.Must("allow", account.Address)
}

// BeginEpoch starts an epoch change, and returns the new epoch.
func (w *Network) BeginEpoch() chain.Epoch {
	w.t.Helper()
	begun, err := JSON[struct{ Epoch chain.Epoch }](w.Admin, "advance-epoch")
	if err != nil {
		w.t.Fatal(err)
	}
	return begun.Epoch
}

// AwaitEpoch waits until the change to epoch is done, and every running node has
// all that it should.
func (w *Network) AwaitEpoch(epoch chain.Epoch) {
	w.t.Helper()
	for _, n := range w.Nodes {
		if n.Process().Running() {
			n.Await(fmt.Sprint("settle in epoch ", epoch), func(h protocols.Health) bool {
				return h.Epoch == epoch && h.Status != protocols.Syncing && h.Status != protocols.Starting && h.MissingBlobs == 0
			})
		}
	}
	Eventually(w.t, func() error {
		info, err := JSON[struct{ Changing *bool }](w.Admin, "info", "epoch")
		if err == nil && (info.Changing == nil || *info.Changing) {
			err = fmt.Errorf("the change to epoch %d is not done", epoch)
		}
		return err
	})
}

// Advance is BeginEpoch and then AwaitEpoch.
func (w *Network) Advance() {
	w.t.Helper()
	w.AwaitEpoch(w.BeginEpoch())
}
