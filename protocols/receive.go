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

// receive reads size raw bytes and passes them to take. If receiveMemory is used up, as by large
// slivers from a whole committee, it buffers them in a temporary file. It does not wait for memory,
// because a node that stalls in the middle of a sliver could then hold up the honest ones.
func (c *Client) receive(ctx context.Context, k *call, size int, moved func(), take func([]byte) error) error {
	if !c.memory.TryAcquire(int64(size)) {
		return c.receiveThroughFile(ctx, k, size, moved, take)
	}
	defer c.memory.Release(int64(size))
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

	if err := c.fileLoad.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.fileLoad.Release(1)
	moved()
	buf := buffers.Get(size)
	defer buffers.Put(buf)
	if _, err := file.ReadAt(buf, 0); err != nil {
		return fmt.Errorf("read a temporary file: %w", err)
	}
	return take(buf)
}
