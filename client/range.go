package client

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/internal/gather"
)

// rangeWindow is how much of a range is fetched at a time, unless one sliver is more.
const rangeWindow = 32 << 20

// ReadRange writes length bytes from offset to w. It fetches only the slivers
// that cover the range and checks each against the blob ID before it writes it.
// If their holders are down, it decodes the blob from the others.
//
// Unlike Read, it does not show that the whole blob is consistently encoded, and
// after an error w may have got the first part of the range.
func (b *Blob) ReadRange(ctx context.Context, w io.Writer, offset, length int64) error {
	if offset < 0 || length < 0 || offset > b.Size() || length > b.Size()-offset {
		return fmt.Errorf("%w: %d bytes from offset %d were asked for, and the blob has %d", ErrBadRange, length, offset, b.Size())
	}
	// The first primary slivers are the blob's own bytes, row by row.
	rowSize := int64(b.found.Meta.Layout().SliverSize(codec.Primary))
	for at, end := offset, offset+length; at < end; {
		first := at / rowSize
		rows := min((end-1)/rowSize-first+1, max(rangeWindow/rowSize, 1))
		window := buffers.Get(int(rows * rowSize))
		complete, err := b.fetchRows(ctx, int(first), int(rows), window)
		stop := min(end, (first+rows)*rowSize)
		if err == nil && complete {
			_, err = w.Write(window[at-first*rowSize : stop-first*rowSize])
		}
		buffers.Put(window)
		if err != nil {
			return err
		}
		if !complete {
			return b.decode(ctx, w, at, end-at)
		}
		at = stop
		b.Progress.of(Downloading)(at-offset, length)
	}
	return nil
}

// fetchRows fills window with count systematic slivers, if their holders answer.
func (b *Blob) fetchRows(ctx context.Context, first, count int, window []byte) (complete bool, err error) {
	meta := b.found.Meta
	place, size := codec.Place(meta.ID(), b.state.Shards), len(window)/count
	want := gather.Want{Blob: b.found, Axis: codec.Primary, Shards: gather.ShardsOf(place, codec.Primary, first, first+count)}
	var filling sync.Mutex // a hedged sliver can come twice
	lacking, err := b.client.gatherer.Copy(ctx, b.state, []gather.Want{want}, func(_ int, shards codec.ShardSet, data []byte) error {
		filling.Lock()
		defer filling.Unlock()
		for i, row := range place.Slivers(codec.Primary, shards) {
			copy(window[(int(row)-first)*size:], data[i*size:][:size])
		}
		return nil
	})
	return err == nil && lacking[0].Empty(), err
}
