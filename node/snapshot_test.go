package node_test

import (
	"context"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// pruned is a chain that has no events before its horizon, and no snapshot.
type pruned struct {
	chain.Follower
	horizon uint64
}

func (p pruned) Events(ctx context.Context, after chain.Cursor) (chain.Batch, error) {
	if after.Checkpoint < p.horizon {
		return chain.Batch{}, chain.ErrPruned
	}
	return p.Follower.Events(ctx, after)
}

// forgetful leaves the first record out of every page.
type forgetful struct{ protocols.Service }

func (f forgetful) Records(ctx context.Context, from protocols.Caller, q protocols.RecordQuery, send func([]protocols.Record) error) error {
	return f.Service.Records(ctx, from, q, func(page []protocols.Record) error { return send(page[min(len(page), 1):]) })
}

func TestAPrunedGapIsBridgedByASnapshot(t *testing.T) {
	t.Parallel()
	for name, prune := range map[string]func(chain.Follower, uint64) chain.Follower{
		"of the peers": func(f chain.Follower, horizon uint64) chain.Follower { return pruned{f, horizon} },
		"of the chain": func(f chain.Follower, horizon uint64) chain.Follower {
			return struct {
				pruned
				chain.Snapshotter
			}{pruned{f, horizon}, f.(chain.Snapshotter)}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var horizon uint64
			n := start(t, 7, 70, func(_ int, c *node.Config) {
				if horizon := horizon; horizon > 0 {
					c.WithFollower(func(f chain.Follower) chain.Follower { return prune(f, horizon) })
				}
			})
			kept, deleted := n.store(content(1, 9000)), n.store(content(2, 9000))
			extended := must(n.tryStore(content(3, 9000), client.StoreOptions{}))(t)
			expired := must(n.tryStore(content(4, 9000), client.StoreOptions{}))(t)
			n.awaitHeld(kept, deleted, extended, expired)
			n.stop(6)

			_, _, err := n.founder.Delete(n.ctx, deleted.Object.ID)
			check(t, err)
			_, _, err = n.founder.Extend(n.ctx, extended.Object.ID, 5)
			check(t, err)
			bad := n.cheat(content(5, 9000), codec.Primary, 3)
			n.certifyWith(bad, span(0, 6)...)
			_ = readBack(n.ctx, n.client, blob{StoreResult: &client.StoreResult{ID: bad.meta.ID()}})
			n.awaitHealth(0, "rid of the bad blob", func(protocols.Health) bool { return n.holding(0, bad.meta.ID()) == store.Holding{} })
			n.changeEpoch()
			added := n.store(content(6, 9000))

			horizon = n.Node(0).Health().Chain.Checkpoint
			n.corrupt(func(s protocols.Service) protocols.Service { return forgetful{s} }, 1, 2)
			n.restart(6)
			n.awaitActive(6)
			n.awaitHeldBy(6, kept, extended, added, n.store(content(7, 9000)))
			n.awaitHealth(6, "rid of what went in the gap", func(h protocols.Health) bool { return h.Blobs == 4 })
			// What it had stayed; it fetched the one blob that it missed, and at most the newest.
			if healed := n.Node(6).Health().Healing.HealedBlobs; healed > 2 {
				t.Fatalf("it healed %d blobs", healed)
			}
			for _, id := range []codec.BlobID{kept.ID, deleted.ID, extended.ID, expired.ID, bad.meta.ID()} {
				if got, want := must(n.raw.Status(n.ctx, n.id(6), id))(t), must(n.raw.Status(n.ctx, n.id(0), id))(t); got != want {
					t.Fatalf("blob %s has status %+v, want %+v", id, got, want)
				}
			}
		})
	}
}

func TestBlobStateIsPagedWholeAndInOrder(t *testing.T) {
	t.Parallel()
	n := start(t, 1, 10)
	// A page ends among the pools, and the next within one blob's registrations.
	const each = protocols.RecordsPerPage + 10
	var want []protocols.Record
	check(t, n.Node(0).Store().Update(func(tx *store.Tx) (err error) {
		for i := 1; i <= 2*each && err == nil; i++ {
			id := chain.ObjectID{byte(i >> 8), byte(i)}
			if i <= each {
				want = append(want, protocols.Record{Pool: id, End: 9})
				err = tx.SetPoolEnd(store.ObjectID(id), 9)
				continue
			}
			r := protocols.Record{BlobID: codec.BlobID{1 + byte(i/(2*each))}, Size: 5, Object: id, Pool: want[0].Pool, End: 9}
			want = append(want, r)
			err = tx.PutRef(r.BlobID, 5, store.Ref{Object: store.ObjectID(id), Pool: store.ObjectID(r.Pool)})
		}
		return err
	}))
	var got []protocols.Record
	for q := (protocols.RecordQuery{Epoch: 1}); ; q.After = got[len(got)-1] {
		page := must(n.raw.Records(n.ctx, n.id(0), q, must(n.raw.RecordsDigest(n.ctx, n.id(0), q))(t)))(t)
		if got = append(got, page...); len(page) < protocols.RecordsPerPage {
			break
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %d records, want %d", len(got), len(want))
	}
}

// injected is a chain with further events of the test's making.
type injected struct {
	chain.Follower
	rewrite func(chain.Event) []chain.Event
}

func (f injected) Events(ctx context.Context, after chain.Cursor) (chain.Batch, error) {
	batch, err := f.Follower.Events(ctx, after)
	var events []chain.Event
	for _, e := range batch.Events {
		events = append(events, f.rewrite(e)...)
	}
	return chain.Batch{Events: events, Cursor: batch.Cursor}, err
}

// The nodes see every blob as pooled, and its extension as that of the pool.
func TestAPooledBlobLivesAsLongAsItsPool(t *testing.T) {
	t.Parallel()
	pool := chain.ObjectID{1}
	asPooled := func(e chain.Event) []chain.Event {
		with := func(body chain.EventBody) chain.Event { return chain.Event{ID: e.ID, Epoch: e.Epoch, Body: body} }
		switch b := e.Body.(type) {
		case chain.BlobRegistered:
			return []chain.Event{
				with(chain.PoolEnds{Pool: pool, End: b.End}),
				with(chain.PooledBlobRegistered{BlobID: b.BlobID, Object: b.Object, Pool: pool, Size: b.Size, Deletable: b.Deletable}),
			}
		case chain.BlobCertified:
			if b.Extension {
				return []chain.Event{with(chain.PoolEnds{Pool: pool, End: b.End})}
			}
			return []chain.Event{with(chain.PooledBlobCertified{BlobID: b.BlobID, Object: b.Object})}
		}
		return []chain.Event{e}
	}
	n := start(t, 4, 10, func(_ int, c *node.Config) {
		c.WithFollower(func(f chain.Follower) chain.Follower { return injected{f, asPooled} })
	})
	first, second := must(n.tryStore(content(1, 100), client.StoreOptions{}))(t), must(n.tryStore(content(2, 100), client.StoreOptions{}))(t)
	_, _, err := n.founder.Extend(n.ctx, first.Object.ID, 1)
	check(t, err)
	n.changeEpoch()
	n.mustRead(first, second)
	n.changeEpoch()
	n.awaitHealth(1, "empty", func(h protocols.Health) bool { return h.Blobs == 0 && h.Disk.StoredBytes == 0 })
}

func TestANodeFromAnAbandonedBranchOfTheLedgerRewinds(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40)
	kept := n.storeMany(1, 1000)[0]
	n.stop(3)
	// On that branch the node had gone some epochs further.
	disk := must(store.Open(n.NodeDir(3), store.Options{Owner: must(peer.IDFromPrivateKey(must(p2p.LoadKey(n.NodeDir(3) + ".pem"))(t)))(t).String()}))(t)
	check(t, disk.Update(func(tx *store.Tx) error {
		return tx.SetValue("position", []byte(`{"version":1,"cursor":{"Checkpoint":5000},"epoch":9,"ownedEpoch":9,"signalled":9,"filled":true}`))
	}))
	check(t, disk.Close())
	missed := n.store(content(7, 1000))
	n.restart(3)
	n.awaitActive(3)
	n.awaitHeldBy(3, kept, missed)
}
