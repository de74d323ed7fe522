package gateway

import (
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/internal/cache"
	"github.com/walrusd/walrusd/codec"
)

// A blob's bytes never change, so the cache keeps them for as long as it has room. Whether the blob may be served does
// change. So every read passes reading.resolve and reading.open before it looks at the cache, and those go by answers
// that are at most answerLife old.

const (
	// answerLife is how long the members' word on a blob is believed, and the chain's on objects and attributes.
	answerLife = 2 * time.Second
	// maxAnswers bounds the answers of each kind, and maxHandles the blobs whose metadata is kept: 64 bytes a shard.
	maxAnswers, maxHandles = 4096, 32
	// cacheMemory is the most of a cache that is in memory.
	cacheMemory = 32 << 20
)

// CacheConfig describes a gateway's cache. With one, a blob that has ended may be served for two seconds more.
type CacheConfig struct {
	// Size bounds the bytes kept. Zero is no cache. Up to 32 MiB of them are in memory, and a larger cache has files in
	// Config.TempDir, which end with the process.
	Size int64
	// Reserve is disk space that the files leave free, besides a margin of their own.
	Reserve int64
	// Serves, if set, is asked at every read, and must not wait for the network; see node.Node.Serves. While it says no,
	// the members are asked each time, so those two seconds do not apply.
	Serves func(codec.BlobID) bool
}

// readCache is the bytes that a gateway has read, and what it has last been told about them.
type readCache struct {
	*cache.Cache
	serves func(codec.BlobID) bool
	// changes counts the gateway's own changes to the chain. Each outdates all answers.
	changes atomic.Uint64

	layouts *cache.Answers[codec.BlobID, codec.Layout]
	objects *cache.Answers[chain.ObjectID, chain.Blob]
	headers *cache.Answers[target, http.Header]
	// handles has the blobs that were opened last, so that a miss need not open its blob again.
	handles *lru.Cache[codec.BlobID, *client.Blob]
}

// newReadCache returns nil if there is to be no cache.
func newReadCache(config Config, life time.Duration) (*readCache, error) {
	size := config.Cache.Size
	if size < 0 || config.Cache.Reserve < 0 {
		return nil, errors.New("the cache's size and reserve cannot be negative; a size of 0 turns it off")
	} else if size == 0 {
		return nil, nil
	}
	limits := cache.Config{Memory: min(size, cacheMemory), Dir: config.TempDir, Reserve: config.Cache.Reserve}
	if size > cacheMemory {
		limits.Disk = size
	}
	handles, err := lru.New[codec.BlobID, *client.Blob](maxHandles)
	return &readCache{
		Cache: cache.New(limits), serves: config.Cache.Serves, handles: handles,
		layouts: cache.NewAnswers[codec.BlobID, codec.Layout](maxAnswers, life),
		objects: cache.NewAnswers[chain.ObjectID, chain.Blob](maxAnswers, life),
		headers: cache.NewAnswers[target, http.Header](maxAnswers, life),
	}, err
}

// register adds the metrics of a cache, unless that is nil.
func (c *readCache) register(metrics prometheus.Registerer) error {
	if c == nil {
		return nil
	}
	var errs []error
	counter := func(name, help string, value func(cache.Stats) int64) {
		options := prometheus.CounterOpts{Name: "walrus_gateway_cache_" + name, Help: help}
		errs = append(errs, metrics.Register(prometheus.NewCounterFunc(options, func() float64 { return float64(value(c.Stats())) })))
	}
	gauge := func(place string, value func(cache.Stats) int64) {
		options := prometheus.GaugeOpts{Name: "walrus_gateway_cache_bytes", Help: "Bytes that the cache takes, by place.", ConstLabels: prometheus.Labels{"place": place}}
		errs = append(errs, metrics.Register(prometheus.NewGaugeFunc(options, func() float64 { return float64(value(c.Stats())) })))
	}
	counter("hits_total", "Reads that found all their bytes in the cache.", func(s cache.Stats) int64 { return s.Hits })
	counter("misses_total", "Reads that fetched bytes from the nodes, or waited for another read to.", func(s cache.Stats) int64 { return s.Misses })
	counter("hit_bytes_total", "Bytes that reads found in the cache.", func(s cache.Stats) int64 { return s.HitBytes })
	counter("damaged_total", "Blocks that came back damaged from the cache's files, and were dropped.", func(s cache.Stats) int64 { return s.Damaged })
	gauge("memory", func(s cache.Stats) int64 { return s.MemoryBytes })
	gauge("disk", func(s cache.Stats) int64 { return s.DiskBytes })
	return errors.Join(errs...)
}

// outdateAnswers is called after the gateway has changed the chain in a way that a read could show.
func (g *gateway) outdateAnswers() {
	if g.cache != nil {
		g.cache.changes.Add(1)
	}
}

// chainVersion changes whenever the gateway can tell, without asking, that the chain may have.
func (rd *reading) chainVersion() uint64 {
	version := rd.cache.changes.Load()
	if replica, ok := rd.client.Chain().(interface{ Height() uint64 }); ok {
		version += replica.Height()
	}
	return version
}

// dropIfEnded empties the cache of a blob if err says that it is not to be served. It returns err.
func (g *gateway) dropIfEnded(id codec.BlobID, err error) error {
	if g.cache != nil && (errors.Is(err, client.ErrNotFound) || errors.Is(err, client.ErrInconsistent) || errors.Is(err, client.ErrBlocked)) {
		g.cache.layouts.Forget(id)
		g.cache.handles.Remove(id)
		g.cache.Drop(id)
	}
	return err
}
