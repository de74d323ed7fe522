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
	largeMemory, smallMemory = 3 * ClientMemory, 64 << 20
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
	small, large  *lane
	parking       *semaphore.Weighted
}

func newLoad() *load {
	return &load{
		stores: make(places, maxStores), reads: make(places, maxReads),
		small: newLane(smallMemory, smallCost), large: newLane(largeMemory, ClientMemory),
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
	memory *semaphore.Weighted
	// storing is the part of memory that stores may hold or queue for. They can
	// wait long for a quorum, so the rest is kept for reads.
	storing *semaphore.Weighted
	waiting atomic.Int32
}

func newLane(memory, forReads int64) *lane {
	return &lane{memory: semaphore.NewWeighted(memory), storing: semaphore.NewWeighted(memory - forReads)}
}

// turn is a request's hold on memory. release may be called again.
type turn struct {
	lane    *lane
	release func()
}

// wanted reports whether other requests wait for this one.
func (t turn) wanted() bool { return t.lane.waiting.Load() > 0 }

func (l *lane) await(ctx context.Context, cost int64) (turn, error) {
	l.waiting.Add(1)
	defer l.waiting.Add(-1)
	if l.memory.Acquire(ctx, cost) != nil {
		return turn{}, context.Cause(ctx)
	}
	return turn{lane: l, release: sync.OnceFunc(func() { l.memory.Release(cost) })}, nil
}

func (l *load) laneFor(cost int64) *lane {
	if cost <= smallCost {
		return l.small
	}
	return l.large
}

func (l *load) awaitRead(ctx context.Context, cost int64) (turn, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, readPatience, errBusy)
	defer cancel()
	return l.laneFor(cost).await(ctx, cost)
}

func (l *load) awaitStore(ctx context.Context, cost int64) (release func(), err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, storePatience, errBusy)
	defer cancel()
	lane := l.laneFor(cost)
	if lane.storing.Acquire(ctx, cost) != nil {
		return nil, context.Cause(ctx)
	}
	turn, err := lane.await(ctx, cost)
	if err != nil {
		lane.storing.Release(cost)
		return nil, err
	}
	return func() { turn.release(); lane.storing.Release(cost) }, nil
}
