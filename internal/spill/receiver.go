package spill

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/semaphore"

	"github.com/walrusd/walrusd/internal/buffers"
)

const (
	// receiveStep is how many bytes arrive between two reports of progress.
	receiveStep = 64 << 10
	// receiveMemory is how many bytes a Receiver buffers for all its callers together.
	receiveMemory = 40 << 20
)

// Receiver buffers what arrives from many peers at once, in bounded memory.
type Receiver struct {
	dir      string
	memory   *semaphore.Weighted // bytes of receiveMemory
	fileLoad *semaphore.Weighted // lets one caller at a time load its temporary file
}

// NewReceiver returns a Receiver whose temporary files are in dir.
func NewReceiver(dir string) *Receiver {
	return &Receiver{dir: dir, memory: semaphore.NewWeighted(receiveMemory), fileLoad: semaphore.NewWeighted(1)}
}

// Receive gets size bytes from readFull and passes them to take. If the memory is used up, as by large
// slivers from a whole committee, it buffers them in a temporary file. It does not wait for memory,
// because a node that stalls in the middle of a sliver could then hold up the honest ones.
func (r *Receiver) Receive(ctx context.Context, size int, readFull func([]byte) error, moved func(), take func([]byte) error) error {
	if !r.memory.TryAcquire(int64(size)) {
		return r.receiveThroughFile(ctx, size, readFull, moved, take)
	}
	defer r.memory.Release(int64(size))
	buf := buffers.Get(size)
	defer buffers.Put(buf)
	for step := range slices.Chunk(buf, receiveStep) {
		if err := readFull(step); err != nil {
			return err
		}
		moved()
	}
	return take(buf)
}

func (r *Receiver) receiveThroughFile(ctx context.Context, size int, readFull func([]byte) error, moved func(), take func([]byte) error) error {
	file, err := Create(r.dir)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	step := buffers.Get(receiveStep)
	defer buffers.Put(step)
	for left := size; left > 0; left -= len(step) {
		step = step[:min(left, receiveStep)]
		if err := readFull(step); err != nil {
			return err
		}
		if _, err := file.Write(step); err != nil {
			return fmt.Errorf("write a temporary file: %w", err)
		}
		moved()
	}

	if err := r.fileLoad.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.fileLoad.Release(1)
	moved()
	buf := buffers.Get(size)
	defer buffers.Put(buf)
	if _, err := file.ReadAt(buf, 0); err != nil {
		return fmt.Errorf("read a temporary file: %w", err)
	}
	return take(buf)
}
