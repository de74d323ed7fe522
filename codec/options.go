package codec

import (
	"context"
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// defaultMemory keeps a process within 512 MiB, with 128 MiB left for everything else.
const defaultMemory = 384 << 20

// Options bound and report the work on one blob. The zero value is ready to use.
type Options struct {
	// TempDir is where temporary files go. Empty means the system's directory.
	TempDir string
	// Memory is how many bytes one encoding or one Decoder may hold before it
	// spills to temporary files. Zero means 384 MiB, which is also the most that a
	// 32-bit process takes. However low it is, one extended row or column and its
	// slivers are held at a time.
	Memory int64
	// Progress, if set, is called as the computation advances, by one goroutine
	// at a time. The total is the blob's size, and at least 1.
	Progress func(done, total int64)
}

func (o Options) memory() int64 {
	if o.Memory == 0 {
		return defaultMemory
	}
	if bits.UintSize == 32 {
		return min(max(o.Memory, 1), defaultMemory)
	}
	return max(o.Memory, 1)
}

// meter turns steps of work into calls of Options.Progress.
type meter struct {
	report      func(done, total int64)
	size, steps int64

	mu   sync.Mutex // guards done, and serializes report
	done int64
}

func newMeter(o Options, layout Layout, steps int) *meter {
	return &meter{report: o.Progress, size: max(layout.size, 1), steps: int64(steps)}
}

func (m *meter) advance(steps int) {
	if m.report == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.done += int64(steps)
	// Split so that the product cannot overflow.
	m.report(m.size/m.steps*m.done+m.size%m.steps*m.done/m.steps, m.size)
}

// inParallel cuts the range from 0 to total into tasks of at most each, and
// runs them on at most workers goroutines, numbered from 0. It stops at the
// first error, and between tasks once ctx is done.
func inParallel(ctx context.Context, workers, total, each int, task func(worker, first, count int) error) error {
	var next atomic.Int64
	work := func(ctx context.Context, worker int) error {
		for {
			first := int(next.Add(int64(each))) - each
			if first >= total {
				return nil
			}
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if err := task(worker, first, min(each, total-first)); err != nil {
				return err
			}
		}
	}
	workers = min(workers, ceilDiv(total, each))
	if workers <= 1 {
		return work(ctx, 0)
	}
	group, ctx := errgroup.WithContext(ctx)
	for worker := range workers {
		group.Go(func() error { return work(ctx, worker) })
	}
	return group.Wait()
}

// workersWithin returns how many workers of each bytes fit in memory: at least
// one, and no more than there are cores.
func workersWithin(memory int64, each int) int {
	return int(max(min(memory/int64(each), int64(runtime.GOMAXPROCS(0))), 1))
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }
