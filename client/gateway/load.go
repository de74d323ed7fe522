package gateway

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// maxStores and maxReads count the requests at work and in the queue.
	maxStores, maxReads = 64, 576
	// A store waits longer for its turn, because giving up wastes its upload.
	storePatience, readPatience = 10 * time.Minute, time.Minute

	// Costly and cheap requests have memory of their own, so that a small blob
	// never waits behind large ones.
	largeMemory, smallMemory = 2 * ClientMemory, 64 << 20
	smallCost                = 24 << 20
	// baseCost is what the smallest blob takes.
	baseCost = 8 << 20

	// parkingSpace bounds the temporary files that hold replies for slow callers.
	parkingSpace = 4 << 30
)

var errBusy = refuse(http.StatusTooManyRequests, "the gateway has too many requests; try again shortly")

// storeCost and readCost estimate the memory that a blob of that size takes.
func storeCost(size int64) int64 { return min(baseCost+6*size, ClientMemory) }
func readCost(size int64) int64  { return min(baseCost+3*size, ClientMemory) }

// load bounds the work of one gateway.
type load struct {
	stores, reads places
	small, large  lane
	parking       *semaphore.Weighted
}

func newLoad() *load {
	return &load{
		stores: make(places, maxStores), reads: make(places, maxReads),
		small: lane{memory: semaphore.NewWeighted(smallMemory)}, large: lane{memory: semaphore.NewWeighted(largeMemory)},
		parking: semaphore.NewWeighted(parkingSpace),
	}
}

// places holds a token for each request that has entered.
type places chan struct{}

func (p places) enter() bool {
	select {
	case p <- struct{}{}:
		return true
	default:
		return false
	}
}

func (p places) leave()     { <-p }
func (p places) full() bool { return len(p) == cap(p) }

// lane hands out memory, in the order of asking.
type lane struct {
	memory  *semaphore.Weighted
	waiting atomic.Int32
}

// turn is a request's hold on memory. release may be called again.
type turn struct {
	lane    *lane
	release func()
}

// wanted reports whether other requests wait for this one.
func (t turn) wanted() bool { return t.lane.waiting.Load() > 0 }

func (l *load) await(ctx context.Context, cost int64, patience time.Duration) (turn, error) {
	lane := &l.large
	if cost <= smallCost {
		lane = &l.small
	}
	lane.waiting.Add(1)
	defer lane.waiting.Add(-1)
	ctx, cancel := context.WithTimeoutCause(ctx, patience, errBusy)
	defer cancel()
	if lane.memory.Acquire(ctx, cost) != nil {
		return turn{}, context.Cause(ctx)
	}
	return turn{lane: lane, release: sync.OnceFunc(func() { lane.memory.Release(cost) })}, nil
}
