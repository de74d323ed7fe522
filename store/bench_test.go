package store

import (
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/codec"
)

// BenchmarkWrite alternates Write with a plain write and fsync of the same
// bytes, and reports how many times longer it takes.
func BenchmarkWrite(b *testing.B) {
	for _, c := range []struct{ shards, callers int }{{2, 1}, {2, 8}, {40, 1}, {40, 4}, {160, 1}} {
		shards := codec.ShardRange(0, c.shards)
		b.Run(fmt.Sprintf("shards=%d/callers=%d", c.shards, c.callers), func(b *testing.B) {
			const size = 64 << 20
			r := newRigIn(b, b.TempDir(), 1000, Options{})
			data := newBlobOn(1000, 0, size).slivers(codec.Primary, shards)
			plain, err := os.Create(filepath.Join(b.TempDir(), "plain"))
			must(b, err)
			defer plain.Close()
			b.SetBytes(int64(len(data) * c.callers))
			var plainTime time.Duration
			together := func(do func(caller int) error) {
				var g errgroup.Group
				for caller := range c.callers {
					g.Go(func() error { return do(caller) })
				}
				must(b, g.Wait())
			}
			var offset atomic.Int64
			for n := 0; b.Loop(); n += c.callers {
				b.StopTimer()
				together(func(i int) error { return r.Update(newBlobOn(1000, n+i, size).register) })
				start := time.Now()
				together(func(int) error {
					if _, err := plain.WriteAt(data, offset.Add(int64(len(data)))-int64(len(data))); err != nil {
						return err
					}
					return plain.Sync()
				})
				plainTime += time.Since(start)
				b.StartTimer()
				together(func(i int) error {
					return r.Write([]Write{{ID: newBlobOn(1000, n+i, size).id, Shards: shards, Data: data}})
				})
			}
			b.ReportMetric(float64(b.Elapsed())/float64(plainTime), "x-plain")
		})
	}
}

func BenchmarkRead(b *testing.B) {
	for _, size := range []int64{1 << 10, 32 << 20} {
		b.Run(fmt.Sprintf("334 slivers/blob=%d", size), func(b *testing.B) {
			r := newRigIn(b, b.TempDir(), 1000, Options{})
			blob, shards := newBlobOn(1000, 0, size), codec.ShardRange(0, 334)
			r.fill(0, 1, 1, size, shards, 1)
			buf := make([]byte, 334*blob.layout.SliverSize(codec.Primary))
			b.SetBytes(int64(len(buf)))
			for b.Loop() {
				got, err := r.Read(blob.id, codec.Primary, shards, buf)
				same(b, "all read", err == nil && got == shards, true)
			}
		})
	}
}

// BenchmarkScale measures put, get and start-up at two sizes of store.
func BenchmarkScale(b *testing.B) {
	const size = 1 << 10
	shards := codec.ShardRange(0, 2)
	for _, n := range []int{10_000, 100_000} {
		b.Run(fmt.Sprintf("blobs=%d", n), func(b *testing.B) {
			r := newRigIn(b, b.TempDir(), 1000, Options{FileSize: 1 << 20})
			for first := 0; first < n; first += 1000 {
				r.fill(first, 1000, 1000, size, shards, 100)
			}
			b.Run("get", func(b *testing.B) {
				buf := make([]byte, 1<<12)
				for i := 0; b.Loop(); i++ {
					got, err := r.Read(newBlobOn(1000, i*7919%n, size).id, codec.Primary, shards, buf)
					same(b, "all read", err == nil && got == shards, true)
				}
			})
			b.Run("open", func(b *testing.B) {
				for b.Loop() {
					b.StopTimer()
					r.reopen(b.StartTimer)
				}
			})
			b.Run("put", func(b *testing.B) {
				for ; b.Loop(); n++ {
					r.fill(n, 1, 1, size, shards, 100)
				}
			})
		})
	}
}

// BenchmarkSpace reports the size of the whole data directory per sliver byte,
// for 1 MiB blobs, and the share of it that a sweep returns.
func BenchmarkSpace(b *testing.B) {
	for _, c := range []struct{ blobs, shards, metadata int }{{2000, 10, 5200}, {20, 1000, 64_032}} {
		b.Run(fmt.Sprintf("shards=%d", c.shards), func(b *testing.B) {
			for b.Loop() {
				r := newRigIn(b, b.TempDir(), 1000, Options{})
				var slivers int64
				for i := range c.blobs {
					slivers += r.fill(i, 1, 1, 1<<20, codec.ShardRange(0, c.shards), c.metadata)
				}
				full := float64(treeSize(b, r.dir))
				b.ReportMetric(full/float64(slivers), "x-slivers")
				b.ReportMetric(float64(r.index.Size())/float64(c.blobs), "index-B/blob")
				r.sweep()
				b.ReportMetric(100-100*float64(treeSize(b, r.dir))/full, "%returned")
			}
		})
	}
}
