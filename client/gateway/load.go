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
	// maxRelays counts the uploads to a public relay. They are among maxStores, and leave the rest to those who may write.
	maxRelays = 32
	// A store may wait longer for memory than a read, because giving up wastes its upload.
	storeQueueTimeout, readQueueTimeout = 10 * time.Minute, time.Minute

	// Requests that cost up to smallCost have their own pool, so a small blob never waits behind large ones.
	largeMemory, smallMemory = 3 * ClientMemory, 92 << 20
	smallCost                = 24 << 20
	// baseCost is the memory that even the smallest blob takes. Sixteen small stores fit in their pool,
	// and then share the ledger's entries and the nodes' commits.
	baseCost = 4 << 20

	// maxSpilled bounds the bytes of the temporary files that hold replies for slow callers.
	maxSpilled = 4 << 30
)

var errBusy = refuse(http.StatusTooManyRequests, "the gateway has too many requests; try again shortly")

// storeCost and readCost estimate the memory that a blob of that size takes.
func storeCost(size int64) int64 { return min(baseCost+6*size, ClientMemory) }
func readCost(size int64) int64  { return min(baseCost+3*size, ClientMemory) }

// load bounds the work of one gateway: the number of requests, their memory and their temporary files.
type load struct {
	stores, reads, relays slots
	small, large          *pool
	// spillSpace is for replies, and relaySpace as much again for the uploads to a public relay.
	spillSpace, relaySpace *semaphore.Weighted
}

func newLoad() *load {
	return &load{
		stores: make(slots, maxStores), reads: make(slots, maxReads), relays: make(slots, maxRelays),
		small: newPool(smallMemory, smallCost), large: newPool(largeMemory, ClientMemory),
		spillSpace: semaphore.NewWeighted(maxSpilled), relaySpace: semaphore.NewWeighted(maxSpilled),
	}
}

// slots limits a number of requests. It holds one element for each request that has entered.
type slots chan struct{}

func (s slots) enter() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s slots) leave()     { <-s }
func (s slots) full() bool { return len(s) == cap(s) }

// pool hands out memory to requests, first come first served.
type pool struct {
	memory *semaphore.Weighted
	// storing limits the memory that stores hold or queue for. A store can wait long for a quorum, so
	// the rest of the pool is left for reads.
	storing *semaphore.Weighted
	waiting atomic.Int32
}

func newPool(memory, forReads int64) *pool {
	return &pool{memory: semaphore.NewWeighted(memory), storing: semaphore.NewWeighted(memory - forReads)}
}

// grant is the memory that a request has from a pool. release may be called more than once. The zero grant is none.
type grant struct {
	pool    *pool
	release func()
}

// contended reports whether other requests wait for memory from the same pool.
func (g grant) contended() bool { return g.pool != nil && g.pool.waiting.Load() > 0 }

func (p *pool) await(ctx context.Context, cost int64) (grant, error) {
	p.waiting.Add(1)
	defer p.waiting.Add(-1)
	if p.memory.Acquire(ctx, cost) != nil {
		return grant{}, context.Cause(ctx)
	}
	return grant{pool: p, release: sync.OnceFunc(func() { p.memory.Release(cost) })}, nil
}

func (l *load) poolFor(cost int64) *pool {
	if cost <= smallCost {
		return l.small
	}
	return l.large
}

func (l *load) awaitRead(ctx context.Context, cost int64) (grant, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, readQueueTimeout, errBusy)
	defer cancel()
	return l.poolFor(cost).await(ctx, cost)
}

// withMemory runs a read that does not wait for its caller. The caller must hold no memory, or all could wait for each other.
func (l *load) withMemory(ctx context.Context, cost int64, read func() error) error {
	memory, err := l.awaitRead(ctx, cost)
	if err != nil {
		return err
	}
	defer memory.release()
	return read()
}

func (l *load) awaitStore(ctx context.Context, cost int64) (release func(), err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, storeQueueTimeout, errBusy)
	defer cancel()
	pool := l.poolFor(cost)
	if pool.storing.Acquire(ctx, cost) != nil {
		return nil, context.Cause(ctx)
	}
	grant, err := pool.await(ctx, cost)
	if err != nil {
		pool.storing.Release(cost)
		return nil, err
	}
	return func() { grant.release(); pool.storing.Release(cost) }, nil
}
