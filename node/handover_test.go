package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/protocols"
)

// grow starts new nodes and admits them. They get shards with the next epoch.
func (n *testnet) grow(count int) {
	n.t.Helper()
	for range count {
		index := n.Len()
		n.restart(index)
		n.awaitHealth(index, "a candidate", func(h protocols.Health) bool { return h.Status == protocols.Candidate })
		check(n.t, n.founder.Admit(n.ctx, n.id(index), 0))
	}
}

func (n *testnet) retire(indexes ...int) {
	n.t.Helper()
	for _, i := range indexes {
		check(n.t, n.founder.Retire(n.ctx, n.id(i)))
	}
}

func (n *testnet) startChange() { n.t.Helper(); must(n.founder.AdvanceEpoch(n.ctx))(n.t) }

func (n *testnet) awaitChangeDone() {
	n.t.Helper()
	eventually(n.t, func() error {
		if state, err := n.client.Chain().State(n.ctx); err != nil || !state.Changing {
			return err
		}
		report := "the change is not done"
		for i := range n.Len() {
			if n.Node(i) != nil {
				report += fmt.Sprintf("\nnode %d: %+v", i, n.Node(i).Health())
			}
		}
		return errors.New(report)
	})
}

// changeEpoch returns when the change is done and every running node knows of it.
func (n *testnet) changeEpoch() {
	n.t.Helper()
	n.startChange()
	n.awaitChangeDone()
	epoch := n.state().Epoch
	for i := range n.Len() {
		if n.Node(i) != nil {
			n.awaitHealth(i, "in the new epoch", func(h protocols.Health) bool { return h.Epoch == epoch })
		}
	}
}

// awaitOnlyOwn waits until a node has deleted the shards that are no longer its own.
func (n *testnet) awaitOnlyOwn(index int, blobs ...blob) {
	n.t.Helper()
	for _, b := range blobs {
		eventually(n.t, func() error {
			held := n.holding(index, b.ID)
			if extra := held.Slivers[0].Union(held.Slivers[1]).Minus(n.Node(index).Owned()); !extra.Empty() {
				return fmt.Errorf("node %d still has shards %v of %s", index, extra, b.ID)
			}
			return nil
		})
	}
}

// traffic writes and reads without a break until stop, which returns the blobs.
func (n *testnet) traffic(c *client.Client) (stop func() []blob) {
	var (
		done    atomic.Bool
		workers sync.WaitGroup
		mu      sync.Mutex
	)
	blobs := []blob{n.store(content(1000, 30_000))}
	workers.Go(func() {
		for i := 1; !done.Load(); i++ {
			data := content(uint64(1000+i), 30_000)
			result, err := c.Store(n.ctx, bytes.NewReader(data), int64(len(data)), client.StoreOptions{Epochs: 40})
			if err != nil {
				n.t.Errorf("write %d: %v", i, err)
				return
			}
			mu.Lock()
			blobs = append(blobs, blob{result, data})
			mu.Unlock()
			time.Sleep(20 * time.Millisecond) // paces the load
		}
	})
	workers.Go(func() {
		for i := 0; !done.Load(); i++ {
			mu.Lock()
			old, newest := blobs[i%len(blobs)], blobs[len(blobs)-1]
			mu.Unlock()
			if err := errors.Join(readBack(n.ctx, c, old), readBack(n.ctx, c, newest)); err != nil {
				n.t.Error(err)
				return
			}
			time.Sleep(20 * time.Millisecond)
		}
	})
	stop = func() []blob {
		done.Store(true)
		workers.Wait()
		return blobs
	}
	n.t.Cleanup(func() { stop() })
	return stop
}

func TestANetworkGrowsAndReplacesEveryMemberUnderLoad(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 100)
	first := n.storeMany(3, 200_000)
	stop := n.traffic(n.client)
	for range 2 {
		n.grow(3)
		n.changeEpoch()
	}
	if members := len(n.state().Current.Members); members != 7 {
		t.Fatalf("the committee has %d members", members)
	}
	n.grow(4)
	n.retire(span(0, 7)...)
	n.changeEpoch()
	for i := range 7 {
		n.awaitHealth(i, "retired and empty", func(h protocols.Health) bool {
			return h.Status == protocols.Retired && h.LeavingShards == 0
		})
	}
	n.stop(span(1, 7)...)
	blobs := append(stop(), first...)

	n.awaitHeld(blobs...)
	n.mustRead(blobs...)
	n.awaitHealth(0, "rid of its data", func(h protocols.Health) bool { return h.Disk.StoredBytes == 0 })
	for i := 7; i < n.Len(); i++ {
		n.awaitActive(i)
		check(t, n.Node(i).Store().Check())
	}
}

func TestShardsAreCopiedFromTheirPreviousOwner(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 100)
	blobs := n.storeMany(5, 100_000)
	n.grow(4)
	n.changeEpoch()
	for i := 1; i < 5; i++ {
		n.awaitActive(i)
		if traffic := n.Node(i).Traffic(); traffic.Slivers == 0 || traffic.Symbols > 0 || traffic.Reads > 0 {
			t.Fatalf("node %d took over with %+v", i, traffic)
		}
	}
	n.awaitHeld(blobs...)
	n.awaitOnlyOwn(0, blobs...)
	n.mustRead(blobs...)
}

// trickling sends one sliver every few seconds.
type trickling struct{ protocols.Service }

func (d trickling) Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send sendFunc) error {
	for q.Shards = range q.Shards.Split(1) {
		if err := d.Service.Fetch(ctx, from, q, send); err != nil {
			return err
		}
		select {
		case <-time.After(8 * time.Second):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func TestShardsThatTheirOwnerWithholdsOrCorruptsAreRecovered(t *testing.T) {
	t.Parallel()
	for name, afflict := range map[string]func(*testnet, ...int){
		"vanished": faults["down"], "corrupting": faults["lying"], "stalling": faults["stalling"],
		"trickling": func(n *testnet, indexes ...int) {
			n.corrupt(func(s protocols.Service) protocols.Service { return trickling{s} }, indexes...)
		},
		"withholding": func(n *testnet, indexes ...int) { n.corrupt(refusing, indexes...) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := start(t, 5, 100)
			blobs := n.storeMany(4, 80_000)
			n.retire(4)
			afflict(n, 4)
			n.changeEpoch()
			for i := range 4 {
				if n.awaitHeldBy(i, blobs...); n.Node(i).Owned().Len() != 25 || n.Node(i).Traffic().Symbols == 0 {
					t.Fatalf("node %d has %v, from %+v", i, n.Node(i).Owned(), n.Node(i).Traffic())
				}
			}
			n.mustRead(blobs...)
		})
	}
}

// The old owner has every shard and the new one gets half, so the change cannot
// end without this transfer.
func TestAChangeCompletesWhenEitherSideIsStoppedAtEachStep(t *testing.T) {
	t.Parallel()
	const giver, taker = 1, 2
	prepare := func(t *testing.T) (*testnet, []blob) {
		n := start(t, 2, 40)
		n.retire(0)
		n.changeEpoch()
		blobs := n.storeMany(6, 60_000)
		n.grow(1)
		return n, blobs
	}
	wantComplete := func(n *testnet, blobs []blob) {
		n.awaitChangeDone()
		n.awaitHeld(blobs...)
		n.awaitOnlyOwn(giver, blobs...)
		n.redial()
		n.mustRead(blobs...)
	}
	for _, step := range []string{"metadata", "primary", "secondary", "signalled"} {
		for side, victim := range map[string]int{"giver": giver, "taker": taker} {
			t.Run(side+" at "+step, func(t *testing.T) {
				t.Parallel()
				n, blobs := prepare(t)
				reached, once := make(chan struct{}), sync.Once{}
				var seen atomic.Int64
				n.corrupt(hook(func(ctx context.Context, from protocols.Caller, operation string) error {
					if operation == step && from.Background && seen.Add(1) > 2 {
						once.Do(func() { close(reached) })
						<-ctx.Done()
					}
					return ctx.Err()
				}), giver)
				n.startChange()
				if step == "signalled" {
					n.awaitChangeDone()
				} else {
					<-reached
				}
				n.stop(victim)
				if victim != giver {
					n.corrupt(honest, giver)
				}
				n.restart(victim)
				wantComplete(n, blobs)
			})
		}
	}
	for step, point := range map[string]failpoint.Name{
		"copied and not signalled":   node.FailHandoverCopied,
		"signalled and not recorded": node.FailHandoverSignalled,
	} {
		t.Run("taker at "+step, func(t *testing.T) {
			t.Parallel()
			n, blobs := prepare(t)
			epoch := n.state().Epoch + 1
			var reached atomic.Bool
			disarm := failpoint.Arm(n.NodeDir(taker), point, func() error {
				reached.Store(true)
				return errors.New("injected failure")
			})
			defer disarm()
			n.startChange()
			n.awaitHealth(taker, step, func(protocols.Health) bool { return reached.Load() })
			if point == node.FailHandoverSignalled {
				n.awaitChangeDone()
			} else if !n.state().Changing {
				t.Fatal("the change ended without the taker's signal")
			}
			if must(n.Node(taker).Signalled())(t) >= epoch {
				t.Fatal("the taker recorded a handover that it had not finished")
			}
			n.stop(taker)
			disarm()
			n.restart(taker)

			n.awaitHealth(taker, "done with the handover", func(protocols.Health) bool { return must(n.Node(taker).Signalled())(t) == epoch })
			wantComplete(n, blobs)
			if fetched := n.Node(taker).Traffic(); fetched != (node.Traffic{}) {
				t.Fatalf("the taker fetched again what it had: %+v", fetched)
			}
		})
	}
}

func TestAPreviousOwnerKeepsAShardUntilItsSuccessorHasIt(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 100)
	blobs := n.storeMany(2, 50_000)
	n.grow(1)
	n.stop(4)
	n.changeEpoch()
	// A write and a deletion go by, so the sweeper has had its chances.
	gone := n.store(content(77, 10))
	_, _, err := n.founder.Delete(n.ctx, gone.Object.ID)
	check(t, err)
	for i := range 4 {
		n.awaitHealth(i, "past the deletion", func(h protocols.Health) bool { return h.Blobs == 2 && h.Status == protocols.Active })
		if held := n.holding(i, blobs[0].ID); held.Slivers[0].Len() != 25 || n.Node(i).Health().LeavingShards != 5 {
			t.Fatalf("node %d holds %v before its successor has signalled", i, held.Slivers[0])
		}
	}
	n.restart(4)
	n.awaitHeldBy(4, blobs...)
	for i := range 4 {
		n.awaitOnlyOwn(i, blobs...)
	}
}

func TestAWriteThatStraddlesAChangeCompletesByItself(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 100)
	n.grow(2)
	var once sync.Once
	changed := make(chan error, 1)
	n.corrupt(hook(func(context.Context, protocols.Caller, string) error {
		once.Do(func() {
			_, err := n.founder.AdvanceEpoch(n.ctx)
			changed <- err
		})
		return nil
	}), 1, 2)
	b := n.store(content(1, 100_000))
	check(t, <-changed)
	if b.Object.RegisteredEpoch != 1 || b.Object.CertifiedEpoch != 2 {
		t.Fatalf("the blob is %+v", b.Object)
	}
	n.mustRead(b)
	n.awaitHeld(b)
}

func TestANodeThatSleptThroughEpochsFetchesOnlyWhatItOwnsNow(t *testing.T) {
	t.Parallel()
	n := start(t, 7, 140)
	const sleeper = 6
	id := n.id(sleeper)
	blobs := n.storeMany(3, 100_000)
	before, stake := n.Node(sleeper).Owned(), n.state().Current.Members[0].Stake
	n.stop(sleeper)
	// Its share swells, vanishes and comes back small.
	for _, share := range []uint64{2 * stake, 0, stake / 2} {
		if share == 0 {
			check(t, n.founder.Retire(n.ctx, id))
		} else {
			check(t, n.founder.Admit(n.ctx, id, share))
		}
		n.changeEpoch()
		blobs = append(blobs, n.store(content(share+50, 100_000)))
	}
	n.restart(sleeper)
	n.awaitActive(sleeper)
	n.awaitHeldBy(sleeper, blobs...)
	n.awaitOnlyOwn(sleeper, blobs...)

	owned, owed := n.Node(sleeper).Owned(), int64(0)
	for i, b := range blobs {
		lacked := owned
		if i < 3 {
			lacked = owned.Minus(before)
		}
		owed += protocols.Wanted{lacked, lacked}.Bytes(must(codec.NewLayout(140, int64(len(b.data))))(t)) + 64*140
	}
	if healed := n.Node(sleeper).Health().Healing.HealedBytes; healed > owed {
		t.Fatalf("it stored %d bytes, and lacked at most %d", healed, owed)
	}
}

func TestABlobThatEveryoneHasLostDoesNotHoldAChangeForEver(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 40)
	blobs := n.storeMany(2, 10_000)
	check(t, n.Node(0).Lose(n.Node(0).Owned(), blobs[0].ID))
	n.grow(1)
	n.changeEpoch()
	n.awaitHealth(1, "naming the lost blob", func(h protocols.Health) bool { return h.MissingBlobs == 1 && h.Healing.Next[0].Lost })
	n.mustRead(blobs[1])

	// Its owner still has the file, and storing it again brings it back.
	again := must(n.tryStore(blobs[0].data, client.StoreOptions{Force: true}))(t)
	n.mustRead(again)
	n.awaitActive(1)
}

func TestABlobWhoseHoldersAreOnlyOfflineHoldsTheChangeUntilTheyReturn(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 100)
	b := n.storeMany(1, 50_000)[0]
	n.retire(1, 2, 3)
	n.stop(1, 2, 3)
	n.startChange()
	n.awaitHealth(0, "past the attempts that can call a blob lost", func(h protocols.Health) bool { return h.MissingBlobs == 1 && h.Healing.Next[0].Attempts > 3 })
	if health := n.Node(0).Health(); health.Healing.Next[0].Lost || !n.state().Changing {
		t.Fatalf("the node gave the blob up: %+v", health)
	}
	n.restart(1, 2, 3)
	n.awaitChangeDone()
	n.awaitHeldBy(0, b)
}

// stuck is a chain whose events do not come, though its state moves on.
type stuck struct{ chain.Follower }

func (stuck) Events(ctx context.Context, _ chain.Cursor) (chain.Batch, error) {
	<-ctx.Done()
	return chain.Batch{}, ctx.Err()
}

func (stuck) Head(context.Context) (chain.Cursor, error) { return chain.Cursor{}, chain.ErrUnavailable }

func TestANodeSignsNothingForAnEpochWhoseStartItHasNotApplied(t *testing.T) {
	t.Parallel()
	behind := false
	n := start(t, 4, 40, func(_ int, c *node.Config) {
		if behind {
			c.WithFollower(func(f chain.Follower) chain.Follower {
				for state, _ := f.State(t.Context()); state.Epoch < 2; state, _ = f.State(t.Context()) {
					time.Sleep(10 * time.Millisecond)
				}
				return stuck{f}
			})
		}
	})
	expiring := must(n.tryStore(content(1, 5000), client.StoreOptions{Permanent: true}))(t)
	n.awaitHeld(expiring)
	n.stop(3)
	n.changeEpoch()
	behind = true
	n.restart(3)
	wantRefusal(n.raw.Confirm(n.ctx, n.id(3), chain.Confirmation{Epoch: 2, BlobID: expiring.ID}))(t, protocols.ChainUnavailable)
}

func TestAChangeThatWaitsForDeadNodesIsSuperseded(t *testing.T) {
	t.Parallel()
	n := start(t, 2, 20, soleVoter)
	blobs := n.storeMany(3, 50_000)
	n.grow(2)
	first, second := n.id(2), n.id(3)
	n.stop(2, 3)
	n.startChange()
	check(t, n.founder.Retire(n.ctx, first))
	check(t, n.founder.Retire(n.ctx, second))
	n.changeEpoch()
	blobs = append(blobs, n.store(content(99, 50_000)))
	n.mustRead(blobs...)
	n.awaitHeld(blobs...)
}
