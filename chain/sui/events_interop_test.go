//go:build interop

package sui_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

// marker returns an event that is told from others by n, and its body.
func marker(n int) (suitest.Event, chain.EventBody) {
	return suitest.Event{Name: "InvalidBlobID", Fields: map[string]any{"epoch": 1, "blob_id": fmt.Sprint(n)}},
		chain.BlobInvalid{BlobID: codec.BlobID{byte(n), byte(n >> 8)}}
}

// mark makes transactions with so many markers each, and returns the bodies.
func (w *world) mark(counts ...int) (bodies []chain.EventBody) {
	for _, count := range counts {
		var events []suitest.Event
		for range count {
			event, body := marker(len(bodies))
			events, bodies = append(events, event), append(bodies, body)
		}
		w.Emit(events...)
	}
	return bodies
}

func (w *world) expectEvents(c *sui.Chain, from chain.Cursor, want []chain.EventBody) chain.Cursor {
	w.Helper()
	got, end := w.follow(c, from)
	w.equal("events", got, want)
	return end
}

func TestEventsArriveExactlyOnce(t *testing.T) {
	w := newWorld(t, suitest.Options{})
	w.step("FromThePublicationOn", func(w *world) { w.expectEvents(w.chain, chain.Cursor{}, w.mark(2, 1)) })

	w.step("AcrossRestartsInsideACheckpoint", func(w *world) {
		w.SetFaults(suitest.Faults{PageSize: 3})
		cursor, want := w.head(w.chain), w.mark(11, 1, 4)
		var got []chain.EventBody
		for head := w.head(w.chain); cursor.Compare(head) < 0; {
			batch, err := w.dial(nil).Events(w.ctx, cursor)
			w.ok(err)
			for _, e := range batch.Events {
				got = append(got, e.Body)
			}
			cursor = batch.Cursor
		}
		w.equal("events", got, want)
	})

	w.step("NumberedAmongTheContractsOwn", func(w *world) {
		own, _ := marker(1)
		foreign := own
		foreign.LookAlike = true
		ignored := suitest.Event{Name: "DenyListBlobDeleted", Fields: own.Fields}
		for _, faults := range []suitest.Faults{{}, {PageSize: 1}, {PageSize: 2, IgnoreFilter: true}} {
			cursor := w.head(w.chain)
			w.Emit(foreign, own, foreign, ignored, own, own)
			w.Emit(foreign, own)
			w.SetFaults(faults)
			var got []uint64
			for head := w.head(w.chain); cursor.Compare(head) < 0; {
				batch := must(w.chain.Events(w.ctx, cursor))
				for _, e := range batch.Events {
					got = append(got, e.ID.Sequence)
				}
				cursor = batch.Cursor
			}
			w.equal("sequence numbers", got, []uint64{0, 2, 3, 0})
		}
	})

	w.step("InBoundedBatches", func(w *world) {
		start, want := w.head(w.chain), w.mark(1500)
		w.equal("the first batch", len(must(w.chain.Events(w.ctx, start)).Events), 1000)
		w.expectEvents(w.chain, start, want)
	})

	w.step("OverDroppedStreams", func(w *world) {
		start, want := w.head(w.chain), w.mark(3, 1, 1, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1)
		before := w.Traffic().Requests["ListEvents"]
		w.SetFaults(suitest.Faults{DropStreams: 5})
		w.expectEvents(w.chain, start, want)
		if lists := w.Traffic().Requests["ListEvents"] - before; lists <= 5 {
			w.Fatalf("only %d streams were opened, so not all five were dropped", lists)
		}
	})

	w.step("FromAnEndpointThatRefuses", func(w *world) {
		start, want := w.head(w.chain), w.mark(1, 1)
		head := w.head(w.chain)
		w.SetFaults(suitest.Faults{Refuse: 3})
		batch := must(w.chain.Events(w.ctx, start))
		w.equal("events, refusals, and whether at the head", []any{len(batch.Events), w.Traffic().Refused, batch.Cursor.Compare(head) >= 0}, []any{len(want), 3, true})
	})

	w.step("FromAnIndexThatTrails", func(w *world) {
		w.SetFaults(suitest.Faults{IndexLag: 30})
		start := w.head(w.chain)
		w.expectEvents(w.chain, start, w.mark(1, 2))
	})

	w.step("WithoutLookAlikes", func(w *world) {
		for _, faults := range []suitest.Faults{{PageSize: 2}, {IgnoreFilter: true}} {
			w.SetFaults(faults)
			start := w.head(w.chain)
			fake, _ := marker(7)
			fake.LookAlike = true
			genuine, body := marker(8)
			w.Emit(append(slices.Repeat([]suitest.Event{fake}, 30), genuine, fake)...)
			w.expectEvents(w.chain, start, []chain.EventBody{body})
		}
	})

	w.step("FromAnotherEndpointWhenOneFails", func(w *world) {
		for _, faults := range []suitest.Faults{{Frozen: true}, {Lag: 100_000}, {Down: true}, {Garbled: true}} {
			first := w.AddEndpoint()
			c := w.dial(through(first, w.Endpoint))
			start := w.head(c)
			first.SetFaults(faults)
			w.expectEvents(c, start, w.mark(1, 2))
		}
	})

	w.step("AfterAStallThatIsReported", func(w *world) {
		c := w.dial(func(c *sui.Config) { c.Timeout = shortTimeout })
		w.SetFaults(suitest.Faults{Frozen: true})
		start, want := w.head(w.chain), w.mark(2)
		w.until("Head to fail", func() bool {
			_, err := c.Head(w.ctx)
			return err != nil
		})
		_, err := c.Events(w.ctx, start)
		w.refused(err, chain.ErrUnavailable, w.Addr)
		w.SetFaults(suitest.Faults{})
		w.expectEvents(w.chain, start, want)
	})
}

func TestAPrunedGapIsNeverSkipped(t *testing.T) {
	w := newWorld(t, suitest.Options{})
	archive := w.AddEndpoint()
	start, old := w.head(w.chain), w.mark(2, 1)
	w.Prune()
	middle, recent := w.head(w.chain), w.mark(1)

	both := w.dial(through(w.Endpoint, archive))
	for _, from := range []chain.Cursor{{}, start} {
		_, err := w.chain.Events(w.ctx, from)
		w.refused(err, chain.ErrPruned, w.Addr)
		w.expectEvents(both, from, slices.Concat(old, recent))
	}
	w.expectEvents(w.chain, middle, recent)

	archive.Prune()
	_, err := both.Events(w.ctx, start)
	w.refused(err, chain.ErrPruned, w.Addr, archive.Addr)
}

func TestAPackageUpgradeLosesNothing(t *testing.T) {
	w := running(t, suitest.Options{Version: 2}, 1)
	account, sleeper := w.chain.Account(w.wallet()), w.dial(nil)
	// Under this limit a state is kept for a second, so its first draft calls the old package.
	slow := w.dial(func(c *sui.Config) { c.RateLimit = 100 })
	stale := slow.Account(w.wallet())
	w.follow(sleeper, chain.Cursor{}) // both learn the old types
	_, start := w.follow(w.chain, chain.Cursor{})

	// The new version's first event is in the same transaction as the upgrade.
	pool, object := chain.ObjectID{1}, chain.ObjectID{2}
	created := suitest.Event{Name: "StoragePoolCreated", UpgradeFirst: true, Fields: map[string]any{
		"epoch": 1, "storage_pool_id": pool, "reserved_encoded_capacity_bytes": 1 << 30, "start_epoch": 1, "end_epoch": 5,
	}}
	before, beforeBody := marker(1)
	w.state(slow)
	w.Emit(before, created)
	first := w.register(stale)
	middle := w.head(w.chain)
	w.Emit(suitest.Event{Name: "PooledBlobRegistered", Fields: map[string]any{
		"epoch": 1, "blob_id": "9", "unencoded_size": 77, "encoding_type": 1, "deletable": true, "object_id": object, "storage_pool_id": pool,
	}})
	second := w.register(account)

	registered := func(b chain.Blob) chain.EventBody {
		return chain.BlobRegistered{BlobID: b.BlobID, Object: b.ID, Size: b.Size, End: b.Storage.End, Deletable: true}
	}
	want := []chain.EventBody{
		beforeBody, chain.StateChanged{}, chain.PoolEnds{Pool: pool, End: 5}, registered(first),
		chain.PooledBlobRegistered{BlobID: codec.BlobID{9}, Object: object, Pool: pool, Size: 77, Deletable: true}, registered(second),
	}
	w.expectEvents(w.chain, start, want)
	w.expectEvents(w.dial(nil), start, want)
	w.expectEvents(sleeper, middle, want[4:]) // its cursor jumps over the upgrade, as after a copy from peers
	w.nextEpoch()
	w.equal("the epoch", w.state(w.chain).Epoch, chain.Epoch(2))
	w.equal("transactions that spent gas for nothing", w.Transactions().Failed, 0)
}

func TestTheRateLimitIsKeptAndShared(t *testing.T) {
	w := running(t, suitest.Options{}, 1)
	const limit, readers = 600, 100
	endpoint, wallet := w.AddEndpoint(), w.wallet()
	endpoint.SetFaults(suitest.Faults{RateLimit: limit, RateWindow: 30 * time.Second})
	started := time.Now()
	c := w.dial(func(c *sui.Config) { c.Endpoints, c.RateLimit = []string{endpoint.Addr}, limit })
	start := w.head(c)

	ctx, stop := context.WithCancel(w.ctx)
	defer stop()
	var flood errgroup.Group
	for range readers {
		flood.Go(func() error {
			for ctx.Err() == nil {
				_, _ = c.Blob(ctx, chain.ObjectID{1})
			}
			return nil
		})
	}
	w.until("the burst to be used up", func() bool { return endpoint.Traffic().Requests["BatchGetObjects"] > limit/4 })
	reads := endpoint.Traffic().Requests["BatchGetObjects"]
	w.ok(errOf(c.Account(wallet).Reserve(w.ctx, 1, 1)))
	w.expectEvents(c, start, w.mark(2))
	// Behind the readers' queue, each of the dozen requests above would have waited for all of them.
	if reads = endpoint.Traffic().Requests["BatchGetObjects"] - reads; reads > 4*readers {
		w.Errorf("%d reads went by during one transaction and one batch of events", reads)
	}
	stop()
	w.ok(flood.Wait())

	traffic, sent := endpoint.Traffic(), 0
	for _, n := range traffic.Requests {
		sent += n
	}
	if allowed := limit/4 + int(time.Since(started).Seconds()*limit*3/4/30) + 1; traffic.Refused > 0 || sent > allowed {
		w.Fatalf("%d requests were sent and %d refused; %d were allowed", sent, traffic.Refused, allowed)
	}
}
