package store

import (
	"io"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walrusd/walrusd/codec"
)

// BenchmarkColdRead reads slivers that are not in the page cache, and reports
// how many times longer that takes than a plain read of their file.
func BenchmarkColdRead(b *testing.B) {
	r := newRigIn(b, b.TempDir(), 1000, Options{})
	blob, shards := newBlobOn(1000, 0, 64<<20), codec.ShardRange(0, 40)
	slivers := blob.slivers(codec.Primary, shards)
	must(b, r.Update(blob.register))
	must(b, r.Write([]Write{{ID: blob.id, Shards: shards, Data: slivers}}))
	r.reopen()
	file, err := os.Open(r.fileOf(blob))
	must(b, err)
	defer file.Close()
	evict := func() { must(b, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)) }
	var plainTime time.Duration
	b.SetBytes(int64(len(slivers)))
	for b.Loop() {
		b.StopTimer()
		evict()
		start := time.Now()
		_, err := io.ReadFull(io.NewSectionReader(file, 0, int64(len(slivers))), slivers)
		must(b, err)
		plainTime += time.Since(start)
		evict()
		b.StartTimer()
		got, err := r.Read(blob.id, codec.Primary, shards, slivers)
		same(b, "all read", err == nil && got == shards, true)
	}
	b.ReportMetric(float64(b.Elapsed())/float64(plainTime), "x-plain")
}
