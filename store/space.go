package store

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"sync"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
)

// Usage is the store's size.
type Usage struct {
	// Blobs counts the blobs that are registered or set aside, whether or not slivers are held.
	Blobs int64
	// LiveBytes is the slivers and metadata held.
	LiveBytes int64
	// UnreadableBytes is the slivers and metadata that failed their last read.
	// They take no part of the capacity, so that their replacements fit.
	UnreadableBytes int64
	// FileBytes is the size of the payload files and the index.
	FileBytes int64
	// FreeBytes is what the file system has left, the reserve included.
	FreeBytes int64
	// Capacity is Options.Capacity.
	Capacity int64
	// Damaged counts the slivers that have become unreadable since Open.
	Damaged int64
}

// Usage returns the store's size, in constant time.
func (s *Store) Usage() (u Usage, err error) {
	err = s.View(func(t *Tx) (err error) {
		sums := t.totals()
		u = Usage{
			Blobs: sums.blobs, LiveBytes: sums.live - sums.unreadable, UnreadableBytes: sums.unreadable, FileBytes: sums.size + s.index.Size(),
			Capacity: s.options.Capacity, Damaged: s.damaged.Load(),
		}
		u.FreeBytes, _, err = disk.Space(s.dir)
		return err
	})
	return u, err
}

type admissions struct {
	mu    sync.Mutex // guards bytes, and is held from Admit's check for room until it adds to them
	bytes int64      // admitted, and not yet released
}

// Admit holds room for bytes that are about to be accepted, or fails with
// ErrCapacity or ErrDiskFull. Call release once they are written or given up;
// until then, bytes already written count twice. Releasing again does nothing.
func (s *Store) Admit(bytes int64) (release func(), err error) {
	if bytes < 0 {
		return nil, fmt.Errorf("cannot admit %d bytes", bytes)
	}
	a := &s.admitted
	a.mu.Lock()
	defer a.mu.Unlock()
	u, err := s.Usage()
	if err != nil {
		return nil, err
	}
	if u.Capacity > 0 && bytes > u.Capacity-u.LiveBytes-a.bytes {
		return nil, fmt.Errorf("%w: %d bytes do not fit beside %d stored and %d arriving in a capacity of %d; raise --capacity, or wait for blobs to expire",
			ErrCapacity, bytes, u.LiveBytes, a.bytes, u.Capacity)
	}
	reserve := max(s.options.Reserve, 0)
	if bytes > u.FreeBytes-reserve-a.bytes { // caches give way first
		if u.FreeBytes, err = disk.Free(s.dir, math.MaxInt64); err != nil {
			return nil, err
		}
	}
	if bytes > u.FreeBytes-reserve-a.bytes {
		return nil, fmt.Errorf("%w: %d bytes do not fit in %d free, of which %d are reserved and %d promised; free some disk space",
			ErrDiskFull, bytes, u.FreeBytes, reserve, a.bytes)
	}
	a.bytes += bytes
	return sync.OnceFunc(func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.bytes -= bytes
	}), nil
}

// requireRoom fails unless the disk can take bytes of payload with the ballast
// in place.
func (s *Store) requireRoom(bytes int64) error {
	if err := s.ballast.fit(s.index.Size()); err != nil {
		return fmt.Errorf("cannot reserve disk space for deletions: %w", err)
	}
	const slack = 128 << 10 // page headers, a new file's first pages, the index commit
	need := bytes + bytes/256 + slack
	free, err := disk.Free(s.dir, need)
	if err != nil {
		return err
	}
	if free < need {
		return fmt.Errorf("%w: %d bytes are needed and %d are free; free some disk space", ErrDiskFull, need, free)
	}
	return nil
}

const (
	ballastStep = 256 << 10
	maxBallast  = 32 << 20
)

// ballast is a file that holds disk space in reserve for the index. bbolt needs new pages even to
// delete, so an index commit that finds the disk full deletes the ballast and tries again. No
// payload is written until the ballast has been made again.
type ballast struct {
	dir  string
	mu   sync.Mutex // guards size and the file
	size int64      // 0 when dropped or not yet checked
}

// fit grows the ballast to what one commit may rewrite of an index: all of a
// small one, and some thousands of pages of a large one.
func (b *ballast) fit(indexSize int64) error {
	want := min((2+indexSize/ballastStep)*ballastStep, maxBallast)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.size >= want {
		return nil
	}
	if err := failpoint.Hit(b.dir, failBallast); err != nil {
		return err
	}
	f, err := os.OpenFile(filepath.Join(b.dir, ballastName), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if have := info.Size(); have < want {
		// Leave as much free as the ballast takes, or the commit that dropped it would find no
		// room.
		if free, err := disk.Free(b.dir, 2*want-have); err != nil {
			return err
		} else if free < 2*want-have {
			return fmt.Errorf("%w: only %d bytes are free in %s; free some disk space", ErrDiskFull, free, b.dir)
		}
		if err := disk.Allocate(f, have, want); err != nil {
			return errors.Join(err, f.Truncate(have))
		}
	}
	b.size = want
	return nil
}

// drop frees the ballast's space, and reports whether there was any.
func (b *ballast) drop() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.size = 0
	if os.Remove(filepath.Join(b.dir, ballastName)) != nil {
		return false
	}
	_ = disk.SyncDir(b.dir) // journalling file systems reuse blocks only after a commit
	log.Warnw("the disk is full; reads and deletions go on, and writes are refused until there is room", "dir", b.dir)
	return true
}
