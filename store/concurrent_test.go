package store

import (
	"bytes"
	"errors"
	"runtime"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/codec"
)

func TestConcurrentWritesShareCommits(t *testing.T) {
	r := newRig(t, Options{})
	blobs := blobRange(0, 9, 2000)
	for _, b := range blobs {
		must(t, r.Update(b.register))
	}
	g := newGate(t, r, failPayloadCommit)
	var writers errgroup.Group
	for _, b := range blobs {
		writers.Go(func() error { return r.Write(b.writes(allShards)) })
		<-g.reached
	}
	for waiting := int64(0); waiting < 8*blobs[0].bytes(allShards); runtime.Gosched() {
		r.writes.mu.Lock()
		if r.writes.open != nil {
			waiting = r.writes.open.bytes
		}
		r.writes.mu.Unlock()
	}
	g.open()
	must(t, writers.Wait())
	same(t, "payload commits", g.passages.Load(), 2)
	r.wantWhole(blobs...)
}

func TestWriteRacesDeletionAndReclaim(t *testing.T) {
	r := newRig(t, Options{})
	old, deleted, kept := newBlob(0, 5000), newBlob(1, 5000), newBlob(2, 5000)
	r.put(old)
	must(t, r.Update(deleted.register))
	must(t, r.Update(kept.register))
	g := newGate(t, r, failPayloadSynced)
	var calls errgroup.Group
	calls.Go(func() error { return r.Write(append(deleted.writes(allShards), kept.writes(allShards)...)) })
	<-g.reached
	// The file now has nothing live, and a run that is about to be.
	must(t, r.Update(old.unregister))
	must(t, r.Update(deleted.unregister))
	calls.Go(func() error { _, err := r.Reclaim(ctx); return err })
	g.open()
	must(t, calls.Wait())
	same(t, "holding", r.holding(deleted), Holding{})
	r.wantWhole(kept)
}

func TestReadFollowsCompaction(t *testing.T) {
	r := newRig(t, Options{})
	dead, kept := newBlob(0, 200_000), newBlob(1, 5000)
	r.put(dead, kept)
	must(t, r.Update(dead.unregister))
	g := newGate(t, r, failPayloadOpen)
	var reader errgroup.Group
	var metadata []byte
	reader.Go(func() (err error) { metadata, err = r.Metadata(kept.id); return err })
	<-g.reached
	if r.reclaim() == 0 {
		t.Error("nothing was compacted")
	}
	g.open()
	must(t, reader.Wait())
	same(t, "metadata", metadata, kept.metadata())
	same(t, "queued", r.queued(kept), false)
}

func TestCompactionKeepsDeletionsMadeMeanwhile(t *testing.T) {
	r := newRig(t, Options{})
	dead, deleted, thinned := newBlob(0, 200_000), newBlob(1, 5000), newBlob(2, 5000)
	r.put(dead, deleted, thinned)
	must(t, r.Update(dead.unregister))
	g := newGate(t, r, failPayloadSynced)
	var reclaim errgroup.Group
	reclaim.Go(func() error { _, err := r.Reclaim(ctx); return err })
	<-g.reached
	must(t, r.Update(deleted.unregister))
	must(t, r.Update(func(tx *Tx) error { return tx.DropShards(thinned.id, codec.ShardRange(2, 5)) }))
	g.open()
	must(t, reclaim.Wait())
	same(t, "holding", r.holding(deleted), Holding{})
	same(t, "shards", r.read(thinned, codec.Secondary, allShards), allShards.Minus(codec.ShardRange(2, 5)))
}

func TestEverythingAtOnce(t *testing.T) {
	r := newRig(t, smallFiles)
	stop := make(chan struct{})
	var background, writers errgroup.Group
	repeat := func(step func() error) {
		background.Go(func() error {
			for {
				select {
				case <-stop:
					return nil
				default:
				}
				if err := step(); err != nil {
					return err
				}
				runtime.Gosched()
			}
		})
	}
	var kept sync.Map
	repeat(func() error { _, err := r.Reclaim(ctx); return err })
	repeat(func() error { _, _, err := r.Scrub(ctx, 100_000); return err })
	repeat(func() (err error) {
		for key := range kept.Range {
			b := key.(testBlob)
			want := b.slivers(codec.Secondary, allShards)
			buf := make([]byte, len(want))
			if _, err := r.Read(b.id, codec.Secondary, allShards, buf); err != nil || !bytes.Equal(buf, want) {
				return errors.Join(errors.New("a kept blob did not read back"), err)
			}
		}
		return nil
	})
	for w := range 4 {
		writers.Go(func() error {
			for i, b := range blobRange(100*w, 15, 8000) {
				if err := errors.Join(r.Update(b.register), r.Write(b.writes(allShards))); err != nil {
					return err
				}
				if i%4 == 0 {
					kept.Store(b, nil)
				} else if err := r.Update(b.unregister); err != nil {
					return err
				}
			}
			return nil
		})
	}
	err := writers.Wait()
	close(stop)
	must(t, errors.Join(err, background.Wait()))
	for b := range kept.Range {
		r.wantWhole(b.(testBlob))
	}
	same(t, "damaged slivers", r.usage().Damaged, 0)
}

func TestCloseWaitsForCalls(t *testing.T) {
	r := newRig(t, Options{})
	b := newBlob(0, 5000)
	must(t, r.Update(b.register))
	g := newGate(t, r, failPayloadSynced)
	var calls errgroup.Group
	calls.Go(func() error { return r.Write(b.writes(allShards)) })
	<-g.reached
	calls.Go(r.Close)
	<-r.life.Done()
	_, err := r.Metadata(b.id)
	wantError(t, err, ErrClosed)
	g.open()
	must(t, calls.Wait())
	r.reopen()
	r.wantWhole(b)
}
