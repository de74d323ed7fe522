// Package cache keeps bytes that a gateway has read and checked, and lets callers share the reading. Start with
// [Cache.Read]. The package does not know whether a blob may still be served: the gateway asks that first, through
// [Answers].
//
// Bytes are kept in blocks. Every block is written to a temporary file (files.go), and those used last are in memory too.
package cache

import (
	"container/list"
	"crypto/sha256"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/codec"
)

var log = logging.Logger("walrus/gateway")

const (
	// blockSize is the most of a content that one block has, and so what a slow caller can tie up.
	blockSize = 128 << 10
	// blockOverhead is about the memory that a block takes in the index: 300 bytes, or 1000 for a blob's only block.
	blockOverhead = 512
)

// Config describes a cache.
type Config struct {
	// Memory bounds the bytes in memory, and Disk those in files. With a Disk of zero there are no files.
	Memory, Disk int64
	// Dir is on the file system for the files. Empty means the system's temporary directory.
	Dir string
	// Reserve is disk space that others have been told to leave free. The cache leaves a margin beyond it.
	Reserve int64
}

// Key names some bytes, which never change. Make one with Whole or Part.
type Key struct {
	blob codec.BlobID
	part [sha256.Size]byte
}

// Whole is the key of a blob's own bytes.
func Whole(blob codec.BlobID) Key { return Key{blob: blob} }

// Part is the key of something that a blob holds or describes, such as a patch. kind has no slash.
func Part(blob codec.BlobID, kind, name string) Key {
	return Key{blob, sha256.Sum256([]byte(kind + "/" + name))}
}

// Cache is safe for concurrent use.
type Cache struct {
	config Config
	values flights[Key, []byte]

	hits, misses, hitBytes, damaged atomic.Int64

	// dropping is held while files are closed, so that whoever asks for their space finds it free afterwards. It is taken before mu.
	dropping sync.Mutex

	mu    sync.Mutex // guards all below, and every entry, block, file and fill
	blobs map[codec.BlobID]*entry
	fills map[Key][]*fill
	// inMemory has the blocks with data, the one used last in front, and memory is what they take.
	inMemory list.List
	memory   int64
	// files ends with the one that new blocks go to. No block is written before resume.
	files  []*file
	resume time.Time
	// unwatch ends the watch on the disk's space. It is nil while there is none.
	unwatch func()
}

// entry is what the cache has of one blob. It has at least one block.
type entry struct {
	blocks map[address]*block
	// verified says that the whole blob has been decoded and found consistent. Then its slivers are its bytes, so a
	// block that was only checked against them is as good as any.
	verified bool
}

type address struct {
	Key
	offset int64
}

// block is in memory, in a file, or both.
type block struct {
	address
	// data is never written to. It is nil, and place too, unless the block is in memory.
	data  []byte
	place *list.Element
	// stored.file is nil unless the block is in a file.
	stored extent
}

// New returns an empty cache. It makes no file until it has something to keep.
func New(config Config) *Cache {
	return &Cache{config: config, blobs: map[codec.BlobID]*entry{}, fills: map[Key][]*fill{}}
}

// Close frees the files, and the cache makes no more.
func (c *Cache) Close() { c.giveWay(100 * 365 * 24 * time.Hour) }

// Drop forgets all of a blob.
func (c *Cache) Drop(blob codec.BlobID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.blobs[blob]; e != nil {
		for _, b := range e.blocks {
			c.removeFromMemory(b)
			c.removeFromFile(b)
		}
	}
}

// IsVerified reports whether the cache still knows that a content's Verify has passed.
func (c *Cache) IsVerified(content Content) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.isVerified(content.Key.blob)
}

// SetVerified notes that a content's Verify has passed outside of Read. The note is a block, so it is bounded and
// dropped as they are.
func (c *Cache) SetVerified(content Content) {
	c.put(address{Key: Part(content.Key.blob, "verified", "")}, []byte{1}, true)
}

func (c *Cache) isVerified(blob codec.BlobID) bool {
	e := c.blobs[blob]
	return e != nil && e.verified
}

func (c *Cache) find(at address) *block {
	if e := c.blobs[at.blob]; e != nil {
		return e.blocks[at]
	}
	return nil
}

// get returns a block's bytes, which the caller must not change, or nil.
func (c *Cache) get(at address) []byte {
	c.mu.Lock()
	b := c.find(at)
	if b == nil {
		c.mu.Unlock()
		return nil
	}
	data, stored := b.data, b.stored
	if stored.file != nil {
		stored.file.used = time.Now()
	}
	if data != nil {
		c.inMemory.MoveToFront(b.place)
	}
	if c.mu.Unlock(); data != nil {
		return data
	}

	data, err := stored.read()
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case b.stored != stored: // it was dropped meanwhile, which may be why the read failed
	case err != nil:
		if c.damaged.Add(1) == 1 {
			log.Warnf("a file of the cache is damaged, so those bytes are read from the nodes again; check the disk: %v", err)
		}
		c.removeFromFile(b)
	default:
		c.addToMemory(b, data)
	}
	return data
}

// put keeps data, which is not empty and must not change from now on. verified is as in entry.
func (c *Cache) put(at address, data []byte, verified bool) {
	c.mu.Lock()
	b := c.find(at)
	onDisk := b != nil && b.stored.file != nil
	c.mu.Unlock()
	var stored extent
	if !onDisk {
		stored = c.write(data)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.blobs[at.blob]
	if e == nil {
		e = &entry{blocks: map[address]*block{}}
		c.blobs[at.blob] = e
	}
	if b = e.blocks[at]; b == nil {
		b = &block{address: at}
		e.blocks[at] = b
	}
	e.verified = e.verified || verified
	if f := stored.file; f != nil && f.blocks != nil && b.stored.file == nil {
		b.stored, f.blocks[b] = stored, struct{}{}
	}
	c.addToMemory(b, data)
}

func (c *Cache) addToMemory(b *block, data []byte) {
	if b.data != nil {
		c.inMemory.MoveToFront(b.place)
		return
	}
	b.data, b.place = data, c.inMemory.PushFront(b)
	for c.memory += int64(cap(data)) + blockOverhead; c.memory > c.config.Memory; {
		c.removeFromMemory(c.inMemory.Back().Value.(*block))
	}
}

func (c *Cache) removeFromMemory(b *block) {
	if b.data != nil {
		c.memory -= int64(cap(b.data)) + blockOverhead
		c.inMemory.Remove(b.place)
		b.data, b.place = nil, nil
		c.forgetIfNowhere(b)
	}
}

func (c *Cache) removeFromFile(b *block) {
	if b.stored.file != nil {
		delete(b.stored.file.blocks, b)
		b.stored = extent{}
		c.forgetIfNowhere(b)
	}
}

func (c *Cache) forgetIfNowhere(b *block) {
	if b.data != nil || b.stored.file != nil {
		return
	}
	e := c.blobs[b.blob]
	if delete(e.blocks, b.address); len(e.blocks) == 0 {
		delete(c.blobs, b.blob)
	}
}

// Stats is what a cache holds, and what it has done since New.
type Stats struct {
	// Hits counts the calls of Read that found all their bytes, and Misses the others. HitBytes is the bytes that were found.
	Hits, Misses, HitBytes int64
	// Damaged counts the blocks that did not come back from a file as they were written.
	Damaged                int64
	MemoryBytes, DiskBytes int64
}

// Stats costs no I/O.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Stats{
		Hits: c.hits.Load(), Misses: c.misses.Load(), HitBytes: c.hitBytes.Load(), Damaged: c.damaged.Load(),
		MemoryBytes: c.memory, DiskBytes: c.diskBytes(),
	}
}
