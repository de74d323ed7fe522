package node_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/protocols"
)

// Each benchmark here builds its network anew, so run them with -benchtime 1x.

func noScrubbing(_ int, c *node.Config) { c.ScrubRate = -1 }

// fill stores count blobs of one size, and waits until every node is whole.
func (n *testnet) fill(count, size int) []codec.BlobID {
	ids := make([]codec.BlobID, count)
	var storing errgroup.Group
	storing.SetLimit(max(1, min(8, (16<<20)/size)))
	for i := range ids {
		storing.Go(func() error {
			b, err := n.tryStore(content(uint64(i), size), client.StoreOptions{Epochs: 2})
			if err == nil {
				ids[i] = b.ID
			}
			return err
		})
	}
	check(n.t, storing.Wait())
	for i := range n.Len() {
		must(n.raw.Status(n.ctx, n.id(i), ids[0]))(n.t)
		n.awaitActive(i)
	}
	return ids
}

// BenchmarkHealOneShard has one node of ten lose one shard of 1000, of every blob.
func BenchmarkHealOneShard(b *testing.B) {
	for _, test := range []struct{ count, mib int }{{300, 1}, {8, 32}} {
		b.Run(fmt.Sprintf("%dMiB", test.mib), func(b *testing.B) {
			n := start(b, 10, 1000, noScrubbing)
			ids, sick := n.fill(test.count, test.mib<<20), n.Node(5)
			shard, before := sick.Owned().First(1), sick.Traffic()
			for b.Loop() {
				check(b, sick.Lose(shard, ids...))
				n.awaitHealth(5, "healed", func(h protocols.Health) bool { return h.MissingBlobs == 0 })
			}
			healed, after := float64(b.N*test.count), sick.Traffic()
			lost := protocols.Wanted{shard, shard}.Bytes(must(codec.NewLayout(1000, int64(test.mib)<<20))(b))
			b.ReportMetric(healed/b.Elapsed().Seconds(), "blobs/s")
			b.ReportMetric(float64(after.Symbols+after.Slivers-before.Symbols-before.Slivers)/healed/float64(lost), "fetched/lost")
			b.ReportMetric(float64(after.Metadata-before.Metadata)/healed, "metadata-B/blob")
		})
	}
}

// writeAndSync times a plain write and fsync of that many bytes.
func writeAndSync(b *testing.B, size int64) time.Duration {
	file, block := must(os.Create(filepath.Join(b.TempDir(), "plain")))(b), content(0, 8<<20)
	began := time.Now()
	for left := size; left > 0; left -= int64(len(block)) {
		must(file.Write(block[:min(left, int64(len(block)))]))(b)
	}
	check(b, file.Sync())
	took := time.Since(began)
	check(b, errors.Join(file.Close(), os.Remove(file.Name())))
	return took
}

// watchHeap returns a function that gives the most live heap seen since.
func watchHeap() (stop func() uint64) {
	runtime.GC()
	done, peak := make(chan struct{}), make(chan uint64)
	go func() {
		sample, most := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}, uint64(0)
		for {
			metrics.Read(sample)
			most = max(most, sample[0].Value.Uint64())
			select {
			case <-done:
				peak <- most
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	}()
	return func() uint64 { close(done); return <-peak }
}

// BenchmarkShardTransfer has a second node take over half of 1000 shards. The
// time runs from the start of the change to its end. Both nodes share the process.
func BenchmarkShardTransfer(b *testing.B) {
	for _, test := range []struct{ count, mib int }{{4, 128}, {100, 1}, {1000, 1}} {
		b.Run(fmt.Sprintf("%dx%dMiB", test.count, test.mib), func(b *testing.B) {
			var took, plain time.Duration
			var moved int64
			var heap uint64
			for range b.N {
				n := start(b, 1, 1000, noScrubbing)
				n.fill(test.count, test.mib<<20)
				n.grow(1)
				n.redial()
				runtime.GC()
				peak, began := watchHeap(), time.Now()
				n.startChange()
				n.awaitChangeDone()
				took, heap = took+time.Since(began), max(heap, peak())
				bytes := n.Node(1).Health().Healing.HealedBytes
				check(b, n.Close())
				moved, plain = moved+bytes, plain+writeAndSync(b, bytes)
			}
			b.ReportMetric(float64(took.Nanoseconds())/float64(b.N), "ns/op")
			b.ReportMetric(float64(moved)/1e6/took.Seconds(), "MB/s")
			b.ReportMetric(100*plain.Seconds()/took.Seconds(), "%-of-write+fsync")
			b.ReportMetric(float64(heap>>20), "live-heap-MiB")
		})
	}
}

// BenchmarkSweep lets every blob of a node expire.
func BenchmarkSweep(b *testing.B) {
	for range b.N {
		n := start(b, 1, 1000, noScrubbing)
		n.fill(200, 1<<20)
		full := n.diskUse(0)
		n.changeEpoch()
		n.changeEpoch()
		n.awaitHealth(0, "swept", func(h protocols.Health) bool { return h.Blobs == 0 && len(n.payloadFiles(0)) == 0 })
		b.ReportMetric(100*(1-float64(n.diskUse(0))/float64(full)), "%-returned")
	}
}

// diskUse returns the size of a node's whole directory, the ledger included.
func (n *testnet) diskUse(index int) (total int64) {
	check(n.t, filepath.Walk(n.NodeDir(index), func(_ string, info os.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			total += info.Size()
		}
		return nil
	}))
	return total
}

// streamCount keeps, for one node, how many requests a client makes of it.
type streamCount struct {
	mu       sync.Mutex
	requests map[time.Time]bool
}

// mostStreams runs work, and returns the most streams for blob data that one
// member got from strangers meanwhile.
func (n *testnet) mostStreams(work func()) (most int) {
	counts := make([]streamCount, n.Len())
	for i := range counts {
		count := &counts[i]
		count.requests = map[time.Time]bool{}
		n.corrupt(hook(func(_ context.Context, from protocols.Caller, _ string) error {
			count.mu.Lock()
			defer count.mu.Unlock()
			if !from.Background {
				count.requests[from.Arrived] = true
			}
			return nil
		}), i)
	}
	work()
	for i := range counts {
		counts[i].mu.Lock()
		most = max(most, len(counts[i].requests))
		counts[i].mu.Unlock()
	}
	return most
}

func TestAClientLoadsNoMemberWithMoreThanAFewStreams(t *testing.T) {
	t.Parallel()
	n := start(t, 10, 200)
	// One to put, one for metadata, one for slivers, and room for hedges.
	if most := n.mostStreams(func() { n.mustRead(n.store(content(1, 500_000))) }); most < 3 || most > 5 {
		t.Fatalf("a store and a read made %d streams to one member", most)
	}
}

// BenchmarkHundredNodes stores and reads 8 MiB on 100 nodes with 1000 shards.
func BenchmarkHundredNodes(b *testing.B) {
	n := start(b, 100, 1000, noScrubbing)
	var storing, reading time.Duration
	var stored blob
	most := 0
	for i := 0; b.Loop(); i++ {
		most = max(most, n.mostStreams(func() {
			began := time.Now()
			stored = n.store(content(uint64(i), 8<<20))
			storing, began = storing+time.Since(began), time.Now()
			n.mustRead(stored)
			reading += time.Since(began)
		}))
	}
	n.awaitHeldBy(1, stored)
	b.ReportMetric(storing.Seconds()/float64(b.N), "store-s")
	b.ReportMetric(reading.Seconds()/float64(b.N), "read-s")
	b.ReportMetric(float64(most), "streams/member")
	b.ReportMetric(float64(len(must(n.Node(1).Store().Metadata(stored.ID))(b))), "metadata-B/node")
}

// BenchmarkDataPath has the client and four nodes in one process, so that one
// profile shows all of a store or a read.
func BenchmarkDataPath(b *testing.B) {
	n := start(b, 4, 1000, noScrubbing)
	data := content(0, 128<<20)
	b.Run("store", func(b *testing.B) {
		b.SetBytes(int64(len(data)))
		for b.Loop() {
			data[0]++
			n.store(data)
		}
	})
	b.Run("read", func(b *testing.B) {
		b.SetBytes(int64(len(data)))
		for id := n.store(data).ID; b.Loop(); {
			check(b, n.client.Read(n.ctx, id, io.Discard))
		}
	})
}
