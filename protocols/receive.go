package protocols

import (
	"context"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/internal/spill"
)

// receiveStep is how many raw bytes arrive between two reports of progress.
const receiveStep = 64 << 10

// receive reads size raw bytes and passes them to take.
//
// The largest slivers from a whole committee at once would be gigabytes. Making
// streams wait for memory would let a node that stalls in mid-sliver hold up the
// honest ones, so what finds none goes through a file.
func (c *Client) receive(ctx context.Context, k *call, size int, moved func(), take func([]byte) error) error {
	if !c.arriving.TryAcquire(int64(size)) {
		return c.receiveThroughFile(ctx, k, size, moved, take)
	}
	defer c.arriving.Release(int64(size))
	buf := buffers.Get(size)
	defer buffers.Put(buf)
	for step := range slices.Chunk(buf, receiveStep) {
		if err := k.conn.ReadFull(step); err != nil {
			return err
		}
		moved()
	}
	return take(buf)
}

func (c *Client) receiveThroughFile(ctx context.Context, k *call, size int, moved func(), take func([]byte) error) error {
	file, err := spill.Create(c.config.TempDir)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	step := buffers.Get(receiveStep)
	defer buffers.Put(step)
	for left := size; left > 0; left -= len(step) {
		step = step[:min(left, receiveStep)]
		if err := k.conn.ReadFull(step); err != nil {
			return err
		}
		if _, err := file.Write(step); err != nil {
			return fmt.Errorf("write a temporary file: %w", err)
		}
		moved()
	}

	if err := c.loading.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.loading.Release(1)
	moved()
	buf := buffers.Get(size)
	defer buffers.Put(buf)
	if _, err := file.ReadAt(buf, 0); err != nil {
		return fmt.Errorf("read a temporary file: %w", err)
	}
	return take(buf)
}
