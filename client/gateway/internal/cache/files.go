package cache

import (
	"cmp"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/spill"
)

// Blocks are appended to a few files, and space is freed a whole file at a time. The files come from package spill, so
// nobody else can open them and they end with the process. They hold bare bytes: where a block lies, and its checksum,
// are in memory only.

const (
	// maxFiles is how many files share Config.Disk.
	maxFiles = 32
	// maxSmallBlocks is how many blocks a file takes beyond the full ones that would fit it. It bounds the index.
	maxSmallBlocks = 1024
	// minRoom is the spare space for which a file is begun that may grow larger.
	minRoom = 32 << 20

	// The disk's free space is looked at every watchInterval. A file that is not used for maxIdle is closed.
	watchInterval, maxIdle = time.Second, 24 * time.Hour
	// pause is how long nothing is written after a failure, or after the files' space was asked for.
	pause = time.Minute

	// failWrite comes before each write, in the scope of Config.Dir.
	failWrite failpoint.Name = "cache/write"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type file struct {
	*spill.File
	// size and count are the bytes and blocks that have been given a place.
	size, count int64
	// blocks has those that are still wanted. It is nil once the file has been dropped.
	blocks map[*block]struct{}
	used   time.Time
}

// extent is where a block lies.
type extent struct {
	file   *file
	offset int64
	length int
	sum    uint32
}

// read returns all of the bytes as they were written, or none.
func (e extent) read() ([]byte, error) {
	data := make([]byte, e.length)
	if _, err := e.file.ReadAt(data, e.offset); err != nil {
		return nil, err
	}
	if crc32.Checksum(data, castagnoli) != e.sum {
		return nil, errors.New("a checksum does not match")
	}
	return data, nil
}

func (c *Cache) fileSize() int64 { return c.config.Disk / maxFiles }

func (c *Cache) diskBytes() (total int64) {
	for _, f := range c.files {
		total += f.size
	}
	return total
}

// spare returns how far the disk's free space is above what the cache leaves to others: Config.Reserve, and twice the
// reserve that a node has by default. So a node in another process, which cannot ask for room, finds it too.
func (c *Cache) spare() (int64, error) {
	dir := cmp.Or(c.config.Dir, os.TempDir())
	free, total, err := disk.Space(dir)
	if errors.Is(err, fs.ErrNotExist) && os.MkdirAll(dir, 0o700) == nil {
		free, total, err = disk.Space(dir)
	}
	return free - c.config.Reserve - min(total/10, 2<<30), err
}

// fits reports whether that many new bytes would leave half of the cache to the others.
func (c *Cache) fits(length int64) bool {
	if length <= c.config.Memory/2 {
		return true
	}
	c.mu.Lock()
	paused, held := time.Now().Before(c.resume), c.diskBytes()
	if c.mu.Unlock(); paused || length > c.config.Disk/2 {
		return false
	}
	spare, err := c.spare()
	return err == nil && length <= (held+spare)/2
}

// write returns where it has put data, or the zero extent if it could not.
func (c *Cache) write(data []byte) extent {
	stored, err := c.allot(len(data))
	if stored.file != nil {
		if err = failpoint.Hit(c.config.Dir, failWrite); err == nil {
			_, err = stored.file.WriteAt(data, stored.offset)
		}
	}
	if err != nil && !errors.Is(err, os.ErrClosed) {
		log.Warnf("the cache cannot write its files, and keeps to memory for a minute: %v", err)
		c.giveWay(pause)
	}
	if err != nil || stored.file == nil {
		return extent{}
	}
	stored.sum = crc32.Checksum(data, castagnoli)
	return stored
}

// allot finds a place for a block. If there is no room it returns the zero extent, and no error.
func (c *Cache) allot(length int) (extent, error) {
	if int64(length) > c.fileSize() {
		return extent{}, nil
	}
	c.dropping.Lock()
	defer c.dropping.Unlock()
	if stored, paused := c.appendToLast(length); stored.file != nil || paused {
		return stored, nil
	}
	spare, err := c.spare()
	if err != nil {
		return extent{}, err
	}
	need := min(c.fileSize(), minRoom)
	dropped := c.dropOldest(func(_ *file, freed int64) bool { return len(c.files) == maxFiles || spare+freed < need })
	if spare+dropped < need {
		return extent{}, nil
	}
	created, err := spill.Create(c.config.Dir)
	if err != nil {
		return extent{}, err
	}
	c.mu.Lock()
	c.files = append(c.files, &file{File: created, blocks: map[*block]struct{}{}})
	if c.unwatch == nil {
		c.unwatch = c.watch()
	}
	c.mu.Unlock()
	stored, _ := c.appendToLast(length)
	return stored, nil
}

func (c *Cache) appendToLast(length int) (stored extent, paused bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if paused = time.Now().Before(c.resume); paused || len(c.files) == 0 {
		return stored, paused
	}
	if f := c.files[len(c.files)-1]; f.size+int64(length) <= c.fileSize() && f.count < c.fileSize()/blockSize+maxSmallBlocks {
		stored = extent{file: f, offset: f.size, length: length}
		f.size, f.count, f.used = f.size+int64(length), f.count+1, time.Now()
	}
	return stored, false
}

// dropOldest closes files, those unused longest first, for as long as should says so, and returns their bytes. should is
// given the next file and the bytes so far, with mu held. The caller holds dropping.
func (c *Cache) dropOldest(should func(next *file, freed int64) bool) (freed int64) {
	var dropped []*file
	c.mu.Lock()
	for len(c.files) > 0 {
		f := slices.MinFunc(c.files, func(a, b *file) int { return a.used.Compare(b.used) })
		if !should(f, freed) {
			break
		}
		for b := range f.blocks {
			c.removeFromFile(b)
		}
		c.files = slices.DeleteFunc(c.files, func(other *file) bool { return other == f })
		f.blocks, freed, dropped = nil, freed+f.size, append(dropped, f)
	}
	c.mu.Unlock()
	for _, f := range dropped {
		_, _ = f.Truncate(0), f.Close() // closing alone frees nothing until the reads under way have ended
	}
	return freed
}

// giveWay frees all files, and writes none for that long. It reports whether there were any.
func (c *Cache) giveWay(duration time.Duration) bool {
	c.dropping.Lock()
	defer c.dropping.Unlock()
	c.mu.Lock()
	if end := time.Now().Add(duration); end.After(c.resume) {
		c.resume = end
	}
	c.mu.Unlock()
	freed := c.dropOldest(func(*file, int64) bool { return true })
	c.unwatchIfEmpty()
	return freed > 0
}

// watch offers the files' space to the rest of the process, and calls trim until stop is called.
func (c *Cache) watch() (stop func()) {
	withdraw, done := disk.Offer(func() bool { return c.giveWay(pause) }), make(chan struct{})
	go func() {
		for ticks := time.Tick(watchInterval); ; {
			select {
			case <-ticks:
				c.trim()
			case <-done:
				return
			}
		}
	}()
	return func() { withdraw(); close(done) }
}

// trim closes the files that are idle, and as many as give the disk its margin back.
func (c *Cache) trim() {
	c.dropping.Lock()
	defer c.dropping.Unlock()
	c.mu.Lock()
	for _, f := range c.files {
		if len(f.blocks) == 0 && time.Since(f.used) > watchInterval { // a newer one may be getting its first block
			f.used = time.Time{}
		}
	}
	c.mu.Unlock()
	spare, err := c.spare()
	c.dropOldest(func(next *file, freed int64) bool {
		return err != nil || spare+freed < 0 || time.Since(next.used) > maxIdle
	})
	c.unwatchIfEmpty()
}

func (c *Cache) unwatchIfEmpty() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.files) == 0 && c.unwatch != nil {
		c.unwatch()
		c.unwatch = nil
	}
}
