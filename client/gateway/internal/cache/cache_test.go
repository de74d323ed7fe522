package cache

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
)

const mib = 1 << 20

// origin stands for the nodes that hold one blob.
type origin struct {
	id   codec.BlobID
	data []byte
	unit int64
	// before, if set, runs at the start of each fetch, and can fail it.
	before                     func(context.Context) error
	fetches, verifies, fetched atomic.Int64
}

func newOrigin(seed byte, size int) *origin {
	o := &origin{id: codec.BlobID{seed}, data: make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(o.data)
	return o
}

func (o *origin) content(strict bool) Content {
	send := func(ctx context.Context, w io.Writer, data []byte) error {
		if o.before != nil {
			if err := o.before(ctx); err != nil {
				return err
			}
		}
		o.fetched.Add(int64(len(data)))
		_, err := io.CopyBuffer(w, struct{ io.Reader }{bytes.NewReader(data)}, make([]byte, 100_003))
		return err
	}
	c := Content{Key: Whole(o.id), Size: int64(len(o.data)), Unit: o.unit, Fetch: func(ctx context.Context, w io.Writer, offset, length int64) error {
		o.fetches.Add(1)
		return send(ctx, w, o.data[offset:][:length])
	}}
	if strict {
		c.Verify = func(ctx context.Context, w io.Writer) error {
			o.verifies.Add(1)
			return send(ctx, w, o.data)
		}
	}
	return c
}

// read checks what the cache gives of a range, and returns how much that is.
func (o *origin) read(t *testing.T, c *Cache, strict bool, offset, length int64) int64 {
	t.Helper()
	var got bytes.Buffer
	n, err := c.Read(t.Context(), &got, o.content(strict), offset, length)
	if err != nil || n > length || !bytes.Equal(got.Bytes(), o.data[offset:][:n]) {
		t.Errorf("%d bytes from %d gave %d (counted as %d) that are wrong, or %v", length, offset, got.Len(), n, err)
	}
	return n
}

func (o *origin) readAll(t *testing.T, c *Cache, strict bool) {
	t.Helper()
	if n := o.read(t, c, strict, 0, int64(len(o.data))); n != int64(len(o.data)) {
		t.Errorf("the cache gave %d bytes of %d", n, len(o.data))
	}
}

func (o *origin) asked(t *testing.T, fetches, verifies int64) {
	t.Helper()
	if f, v := o.fetches.Load(), o.verifies.Load(); f != fetches || v != verifies {
		t.Errorf("there were %d fetches and %d checks of the whole, want %d and %d", f, v, fetches, verifies)
	}
}

// onDisk returns a cache with files of 512 KiB, and little memory.
func onDisk(t *testing.T) *Cache {
	c := New(Config{Memory: mib / 2, Disk: 16 * mib, Dir: filepath.Join(t.TempDir(), "new")})
	t.Cleanup(c.Close)
	if spare, err := c.spare(); err != nil || spare < 64*mib {
		t.Skipf("the disk is too full for a cache: %d, %v", spare, err)
	}
	return c
}

func inMemory() *Cache { return New(Config{Memory: 32 * mib}) }

func TestRandomReadsAreRightAndTheBoundsHold(t *testing.T) {
	c := onDisk(t)
	var origins []*origin
	for i, size := range []int{1, blockSize, blockSize + 1, mib + 7, 3 * mib, 5*mib + 1, 7 * mib, 9 * mib} {
		o := newOrigin(byte(i), size)
		o.unit, origins = []int64{0, 3140, 1_300_001}[i%3], append(origins, o)
	}
	var callers sync.WaitGroup
	for seed := range uint64(4) {
		callers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 40 {
				o := origins[random.IntN(len(origins))]
				offset := random.Int64N(int64(len(o.data)))
				o.read(t, c, random.IntN(4) == 0, offset, 1+random.Int64N(int64(len(o.data))-offset))
				if random.IntN(10) == 0 {
					c.Drop(o.id)
				}
				if s := c.Stats(); s.MemoryBytes > c.config.Memory || s.DiskBytes > c.config.Disk {
					t.Errorf("the cache takes %+v", s)
				}
			}
		})
	}
	callers.Wait()
	if s := c.Stats(); s.Hits == 0 || s.Hits+s.Misses != 160 || s.Damaged != 0 {
		t.Errorf("the counts are %+v", s)
	}
}

func TestWhatIsUsedStays(t *testing.T) {
	c, hot, cold := onDisk(t), newOrigin(0, mib), newOrigin(1, mib)
	cold.readAll(t, c, true)
	for i := range byte(20) {
		hot.readAll(t, c, true)
		newOrigin(2+i, mib).readAll(t, c, true)
	}
	cold.readAll(t, c, true)
	hot.asked(t, 0, 1)
	cold.asked(t, 0, 2)
}

func TestRangesNeverPassForAVerifiedWhole(t *testing.T) {
	c, o := inMemory(), newOrigin(0, 3*mib)
	o.readAll(t, c, false)
	inconsistent := errors.New("inconsistent")
	o.before = func(context.Context) error { return inconsistent }
	for _, length := range []int64{1, 3 * mib} {
		if n, err := c.Read(t.Context(), io.Discard, o.content(true), 0, length); n != 0 || !errors.Is(err, inconsistent) {
			t.Errorf("a strict read gave %d bytes and %v", n, err)
		}
	}
	o.before = nil
	o.readAll(t, c, true)
	o.readAll(t, c, true)
	o.asked(t, 1, 3)
}

func TestAColdRangeFetchesOnlyItsSlivers(t *testing.T) {
	c, o := inMemory(), newOrigin(0, 40*mib)
	o.unit = 1_500_000
	o.read(t, c, false, 20*o.unit+5, 100)
	o.read(t, c, false, 21*o.unit-100, 100)
	if o.asked(t, 1, 0); o.fetched.Load() != o.unit {
		t.Errorf("%d bytes were fetched", o.fetched.Load())
	}
	if n := o.read(t, c, true, 0, 1); n != 0 {
		t.Error("a blob too large for the cache passed as verified")
	}
	if n := o.read(t, c, false, 0, 40*mib); n != 3*o.unit {
		t.Errorf("of a range too long for the cache, %d bytes came through it", n)
	}
}

func TestCallersShareAFetchUntilTheLastLeaves(t *testing.T) {
	for _, strict := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c, o, release := inMemory(), newOrigin(0, mib), make(chan struct{})
			var cancelled atomic.Int32
			o.before = func(ctx context.Context) error {
				select {
				case <-release:
				case <-ctx.Done():
					cancelled.Add(1)
				}
				return ctx.Err()
			}
			visit := func() (leave func()) {
				ctx, cancel := context.WithCancel(t.Context())
				go func() {
					if _, err := c.Read(ctx, io.Discard, o.content(strict), 0, mib); !errors.Is(err, context.Canceled) {
						t.Errorf("a caller that left got %v", err)
					}
				}()
				synctest.Wait()
				return func() { cancel(); synctest.Wait() }
			}
			if visit()(); cancelled.Load() != 1 {
				t.Error("a fetch went on without a caller")
			}
			leave := visit()
			for range 15 {
				go o.readAll(t, c, strict)
			}
			synctest.Wait()
			leave()
			close(release)
			synctest.Wait()
			if asked := o.fetches.Load() + o.verifies.Load(); asked != 2 || cancelled.Load() != 1 || len(c.fills) != 0 {
				t.Errorf("%d fetches were begun, %d cancelled and %d left listed", asked, cancelled.Load(), len(c.fills))
			}
		})
	}
}

func TestCallersShareAValue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := inMemory()
		var fetches atomic.Int32
		get := func(cold bool) {
			value, fetched, err := c.Value(t.Context(), Part(codec.BlobID{}, "kind", ""), func(context.Context) ([]byte, error) {
				fetches.Add(1)
				time.Sleep(time.Second)
				return []byte("value"), nil
			})
			if string(value) != "value" || fetched != cold || err != nil {
				t.Errorf("got %q, %v and %v", value, fetched, err)
			}
		}
		var callers sync.WaitGroup
		for range 16 {
			callers.Go(func() { get(true) })
		}
		callers.Wait()
		if get(false); fetches.Load() != 1 {
			t.Errorf("it was fetched %d times", fetches.Load())
		}
	})
}

func TestDamageIsNeverServed(t *testing.T) {
	for name, damage := range map[string]func(*file){
		"a changed byte": func(f *file) {
			for at := int64(70_000); at < f.size; at += blockSize {
				var b [1]byte
				_, _ = f.ReadAt(b[:], at)
				_, _ = f.WriteAt([]byte{b[0] ^ 1}, at)
			}
		},
		"cut short":  func(f *file) { _ = f.Truncate(10) },
		"unreadable": func(f *file) { _ = f.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			c, o := onDisk(t), newOrigin(0, 3*mib)
			o.readAll(t, c, true)
			c.mu.Lock()
			files := slices.Clone(c.files)
			c.mu.Unlock()
			for _, f := range files {
				damage(f)
			}
			o.read(t, c, false, mib+70_000, 1)
			o.read(t, c, false, 0, 10)
			o.read(t, c, true, 0, 3*mib)
			if c.Stats().Damaged == 0 || o.fetches.Load() == 0 {
				t.Errorf("the damage went unnoticed: %+v", c.Stats())
			}
		})
	}
}

func TestAFailedWriteFailsNoRead(t *testing.T) {
	c := onDisk(t)
	newOrigin(0, mib).readAll(t, c, true)
	defer failpoint.Arm(c.config.Dir, failWrite, func() error { return syscall.ENOSPC })()
	newOrigin(1, 4*mib).read(t, c, true, 0, 4*mib)
	small := newOrigin(2, 1000)
	small.readAll(t, c, true)
	small.readAll(t, c, true)
	if small.asked(t, 0, 1); c.Stats().DiskBytes != 0 {
		t.Errorf("files were kept on a full disk: %+v", c.Stats())
	}
}

func TestFilesGiveWay(t *testing.T) {
	for name, press := range map[string]func(*testing.T, *Cache){
		"to a write in this process": func(t *testing.T, c *Cache) {
			if _, err := disk.Free(c.config.Dir, math.MaxInt64); err != nil || c.Stats().DiskBytes != 0 {
				t.Errorf("the room was not made at once: %v", err)
			}
		},
		"to a disk that others have filled": func(_ *testing.T, c *Cache) {
			c.dropping.Lock()
			defer c.dropping.Unlock()
			c.config.Reserve = 1 << 60
		},
	} {
		t.Run(name, func(t *testing.T) {
			c, o := onDisk(t), newOrigin(0, 2*mib)
			o.readAll(t, c, true)
			if names, _ := os.ReadDir(c.config.Dir); c.Stats().DiskBytes != 2*mib || len(names) > 0 && os.PathSeparator == '/' {
				t.Fatalf("the cache has %+v, and others can see %v", c.Stats(), names)
			}
			press(t, c)
			awaitNoFiles(t, c)
			if newOrigin(1, 1000).readAll(t, c, true); c.Stats().DiskBytes != 0 {
				t.Error("the cache took the room again")
			}
		})
	}
}

func awaitNoFiles(t *testing.T, c *Cache) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); c.Stats().DiskBytes > 0; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the files stay")
		}
	}
}

func TestADroppedBlobLeavesNothing(t *testing.T) {
	c, o := onDisk(t), newOrigin(0, 2*mib)
	o.readAll(t, c, true)
	c.Drop(o.id)
	if awaitNoFiles(t, c); c.Stats().MemoryBytes != 0 || len(c.blobs) != 0 {
		t.Errorf("%+v is left", c.Stats())
	}
}

func TestAPanicInAFetchIsAnError(t *testing.T) {
	c, o := inMemory(), newOrigin(0, 10)
	o.before = func(context.Context) error { panic("a bug") }
	_, readErr := c.Read(t.Context(), io.Discard, o.content(false), 0, 10)
	_, _, valueErr := c.Value(t.Context(), Part(o.id, "kind", ""), func(ctx context.Context) ([]byte, error) { return nil, o.before(ctx) })
	if readErr == nil || valueErr == nil {
		t.Errorf("got %v and %v", readErr, valueErr)
	}
}

func TestAnswersAreNeverOlderThanTheirLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const life, delay = 2 * time.Second, 300 * time.Millisecond
		answers := NewAnswers[string, time.Time](8, life)
		var asked atomic.Int32
		var gone atomic.Bool
		get := func(version uint64) (waited bool, err error) {
			start := time.Now()
			at, err := answers.Get(t.Context(), "key", version, func(context.Context) (time.Time, error) {
				asked.Add(1)
				at := time.Now()
				if time.Sleep(delay); gone.Load() {
					return at, os.ErrNotExist
				}
				return at, nil
			})
			if start.Sub(at) >= life && err == nil {
				t.Errorf("an answer was %v old", start.Sub(at))
			}
			return time.Since(start) > 0, err
		}
		var callers sync.WaitGroup
		for range 16 {
			callers.Go(func() { _, _ = get(0) })
		}
		if callers.Wait(); asked.Load() != 1 {
			t.Errorf("16 callers asked %d times", asked.Load())
		}
		for range 100 {
			time.Sleep(life / 20)
			if waited, _ := get(0); waited {
				t.Fatal("a key in steady use had to wait")
			}
		}
		if asked.Load() > 11 {
			t.Errorf("in ten seconds it asked %d times", asked.Load())
		}
		if waited, _ := get(1); !waited {
			t.Error("an answer outlived its version")
		}
		gone.Store(true)
		time.Sleep(life - delay)
		if _, err := get(1); err == nil {
			t.Error("an answer outlived its life")
		}
		gone.Store(false)
		if _, err := get(1); err != nil {
			t.Errorf("an error was kept: %v", err)
		}
	})
}
