package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// chaos breaks up to f of the nodes at a time, in ways that a seed picks.
type chaos struct {
	*testnet
	random *rand.Rand
	// kinds has the faults still to come in this round of all six.
	kinds []int
	// repairs has, for each faulty node, how to make it well again.
	repairs map[int]func()
	// cut has the peers that are partitioned from the other members.
	cut   atomic.Pointer[map[peer.ID]bool]
	good  []blob
	bad   []codec.BlobID
	count uint64
}

// partitionable makes a node unreachable for members on the other side of the cut.
func (c *chaos) partitionable(index int) {
	self := c.id(index)
	c.corrupt(hook(func(_ context.Context, from protocols.Caller, _ string) error {
		if cut := *c.cut.Load(); cut[self] != cut[from.Peer] {
			from.Drop()
			return context.Canceled
		}
		return nil
	}), index)
}

func (c *chaos) setCut(id peer.ID, cut bool) {
	next := maps.Clone(*c.cut.Load())
	next[id] = cut
	c.cut.Store(&next)
}

func (c *chaos) afflict(index int) {
	back := func() { c.restart(index); c.partitionable(index) }
	if len(c.kinds) == 0 {
		c.kinds = c.random.Perm(6)
	}
	kind := c.kinds[0]
	c.kinds = c.kinds[1:]
	switch kind {
	case 0:
		c.t.Logf("node %d crashes", index)
		c.stop(index)
		c.repairs[index] = back
	case 1:
		c.t.Logf("node %d loses its disk", index)
		c.wipe(index)
		// It counts as faulty until it has healed.
		c.repairs[index] = func() { back(); c.awaitHeldBy(index, c.good...) }
	case 2:
		c.t.Logf("node %d is partitioned", index)
		id := c.id(index)
		c.setCut(id, true)
		c.repairs[index] = func() { c.setCut(id, false) }
	default:
		c.t.Logf("node %d lies in manner %d", index, kind)
		if kind == 3 {
			c.corrupt(denying, index)
		} else {
			c.makeLiars(kind == 4, index)
		}
		c.repairs[index] = func() { c.partitionable(index) }
	}
}

func (c *chaos) repair(index int) {
	c.t.Logf("node %d is repaired", index)
	repair := c.repairs[index]
	delete(c.repairs, index)
	repair()
}

// reshuffle changes the epoch, with a new stake for one well node so that shards
// move. It waits until the well nodes have theirs, so that only the faulty lack any.
func (c *chaos) reshuffle() {
	well := slices.DeleteFunc(span(0, c.Len()), func(i int) bool { return c.repairs[i] != nil })
	// No two nodes get a third of the shards between them, whatever the stakes.
	index, stake := well[c.random.IntN(len(well))], uint64(950+c.random.IntN(131))
	c.t.Logf("the epoch changes, with stake %d for node %d", stake, index)
	check(c.t, c.founder.Admit(c.ctx, c.id(index), stake))
	c.startChange()
	c.read()
	c.awaitChangeDone()
	for _, i := range well {
		c.awaitHealth(i, "in the new epoch", func(h protocols.Health) bool { return h.Epoch == c.state().Epoch })
		c.awaitHeldBy(i, c.good...)
	}
}

func (c *chaos) write() {
	c.count++
	data := content(c.count, 1+c.random.IntN(60_000))
	if c.random.IntN(4) > 0 {
		c.good = append(c.good, c.store(data))
		return
	}
	e := c.cheat(data, codec.Axis(c.random.IntN(2)), codec.SliverIndex(c.random.IntN(c.state().Shards)))
	c.certifyWith(e, slices.DeleteFunc(span(0, c.Len()), func(i int) bool { return c.repairs[i] != nil })...)
	c.bad = append(c.bad, e.meta.ID())
}

// read checks Validity and Read Consistency, with a reader that has no history.
func (c *chaos) read() {
	c.redial()
	if len(c.good) > 0 {
		c.mustRead(c.good[c.random.IntN(len(c.good))], c.good[len(c.good)-1])
	}
	for _, id := range c.bad {
		var got bytes.Buffer
		if err := c.client.Read(c.ctx, id, &got); !errors.Is(err, client.ErrInconsistent) || got.Len() > 0 {
			c.t.Fatalf("badly encoded blob %s gave %d bytes and %v", id, got.Len(), err)
		}
	}
}

// A crash here is an orderly Close and a later start on the same directory: the
// node is absent, but no write is cut short. A partition drops the requests for
// slivers, symbols and metadata that cross the cut, those of clients included;
// connections stay up, and the ledger and gossip still reach the node.
//
// The seed fixes the faults and the blobs, though not the scheduling. Set
// WALRUS_TEST_SEED to repeat a run, or to "random".
func TestThePapersThreePropertiesHoldUnderRandomFaults(t *testing.T) {
	t.Parallel()
	seeds := []uint64{1, 2, 3}
	if text := os.Getenv("WALRUS_TEST_SEED"); text == "random" {
		seeds = []uint64{rand.Uint64()}
	} else if text != "" {
		seeds = []uint64{must(strconv.ParseUint(text, 10, 64))(t)}
	} else if testing.Short() {
		seeds = seeds[:1]
	}
	for _, seed := range seeds {
		t.Run(fmt.Sprint("WALRUS_TEST_SEED=", seed), func(t *testing.T) {
			t.Parallel()
			runChaos(t, seed)
		})
	}
}

func runChaos(t *testing.T, seed uint64) {
	const nodes, faulty, steps = 7, 2, 12
	c := &chaos{testnet: start(t, nodes, 70), random: rand.New(rand.NewPCG(seed, 0)), repairs: map[int]func(){}}
	c.cut.Store(&map[peer.ID]bool{})
	for i := range nodes {
		c.partitionable(i)
	}
	for step := range steps {
		// The founder stays well: without it there are no writes.
		index := 1 + c.random.IntN(nodes-1)
		if c.repairs[index] == nil && len(c.repairs) == faulty {
			index = slices.Sorted(maps.Keys(c.repairs))[c.random.IntN(faulty)]
		}
		if c.repairs[index] != nil {
			c.repair(index)
			// A node that missed writes counts as faulty until it has them.
			c.awaitHeldBy(index, c.good...)
		} else {
			c.afflict(index)
		}
		c.write()
		if c.read(); step%4 == 2 {
			c.reshuffle()
		}
	}

	// Write Completeness: the honest nodes get everything while the rest stay faulty.
	for i := range nodes {
		if c.repairs[i] == nil {
			c.awaitHeldBy(i, c.good...)
		}
	}
	for _, i := range slices.Sorted(maps.Keys(c.repairs)) {
		c.repair(i)
	}
	c.awaitHeld(c.good...)
	for i := range nodes {
		c.awaitOnlyOwn(i, c.good...)
	}
	c.mustRead(c.good...)
	for _, id := range c.bad {
		c.awaitInvalid(id)
	}
}
