package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/protocols"
)

// transferBlobs is how many blobs of 1 MiB a transfer moves shards of.
const transferBlobs = 100

// network is a walrusd process for each node, the founder first.
type network struct {
	*bench
	nodes []*daemon
}

// transfer has a new node replace the fourth of four. It times the epoch change until the new node
// has its slivers of every blob on disk.
func (b *bench) transfer() (err error) {
	builds, err := b.builds()
	if err != nil {
		return err
	}
	var networks [2]network
	for side, build := range builds {
		n := &networks[side]
		n.bench = build
		defer func() { err = errors.Join(err, n.remove()) }()
		if err := n.found(); err != nil {
			return err
		}
	}
	var transfers [2]samples
	err = takeTurns(b.rounds, len(networks), func(side int) error {
		transfer, err := networks[side].replaceLast()
		transfers[side] = append(transfers[side], transfer)
		return err
	})
	if err == nil {
		comparisonHeader("First release")
		compare(fmt.Sprintf("Transfer of %d shards of %d blobs of 1 MiB", shards/4, transferBlobs), "1.5×", transfers[0], transfers[1], ms)
	}
	return err
}

// found starts a network of four nodes, and stores the blobs.
func (n *network) found() error {
	founder, err := n.newDaemon("--listen", tcp)
	if err != nil {
		return err
	}
	n.nodes = []*daemon{founder}
	for range 3 {
		if err := n.admitNew(); err != nil {
			return err
		}
	}
	if _, err := founder.walrus("advance-epoch"); err != nil {
		return err
	}
	if err := n.settle(); err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(4)
	for range transferBlobs {
		group.Go(func() error {
			_, err := founder.putFor(mib, n.rounds+2)
			return err
		})
	}
	return errors.Join(group.Wait(), n.settle())
}

func (n *network) admitNew() error {
	founder, err := n.nodes[0].health()
	if err != nil {
		return err
	}
	d, err := n.newDaemon("--listen", tcp, "--join", founder.Addrs[0])
	if err != nil {
		return err
	}
	n.nodes = append(n.nodes, d)
	return n.command("admit", d)
}

// command runs one of the founder's commands that name a node.
func (n *network) command(name string, d *daemon) error {
	health, err := d.health()
	if err == nil {
		_, err = n.nodes[0].walrus(name, health.PeerID)
	}
	return err
}

func (n *network) replaceLast() (cost, error) {
	last := len(n.nodes) - 1
	leaving := n.nodes[last]
	if err := n.admitNew(); err != nil {
		return cost{}, err
	}
	if err := errors.Join(n.command("retire", leaving), tool("sync")); err != nil {
		return cost{}, err
	}
	transfer, err := measure(n.nodes, func() error {
		if _, err := n.nodes[0].walrus("advance-epoch"); err != nil {
			return err
		}
		return n.nodes[last+1].await("get its shards", func(h protocols.Health) bool {
			return h.Shards == shards/4 && h.Healing.HealedBlobs >= transferBlobs && h.MissingBlobs == 0
		})
	})
	if err = errors.Join(err, n.settle()); err != nil {
		return cost{}, err
	}
	n.nodes = slices.Delete(n.nodes, last, last+1)
	return transfer, leaving.remove()
}

// settle waits until the epoch change is done, and no node lacks anything.
func (n *network) settle() error {
	var epoch struct{ Changing bool }
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		o, err := n.nodes[0].walrus("info", "epoch", "--json")
		if err = errors.Join(err, json.Unmarshal(o.output, &epoch)); err != nil {
			return err
		}
		if !epoch.Changing {
			break
		}
		if time.Now().After(deadline) {
			return errors.New("the epoch change does not end")
		}
	}
	for _, d := range n.nodes {
		if err := d.settle(); err != nil {
			return err
		}
	}
	return nil
}

func (n *network) remove() (err error) {
	for _, d := range slices.Backward(n.nodes) {
		err = errors.Join(err, d.remove())
	}
	return err
}
