package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/internal/gather"
)

// Blob is a certified blob whose metadata has been fetched and checked. It
// holds no resources.
type Blob struct {
	// Progress, if set, follows the blob's reads.
	Progress Progress

	client *Client
	state  *chain.State
	found  gather.Blob
}

// Read writes a blob to w. It is Open and Blob.Read.
func (c *Client) Read(ctx context.Context, id codec.BlobID, w io.Writer) error {
	blob, err := c.Open(ctx, id)
	if err != nil {
		return err
	}
	return blob.Read(ctx, w)
}

// Open finds a blob. It fails with ErrNotFound, ErrBlocked, an *InvalidError or
// a *ShortageError.
func (c *Client) Open(ctx context.Context, id codec.BlobID) (*Blob, error) {
	go codec.Warm()
	state, err := c.state(ctx)
	if err != nil {
		return nil, err
	}
	// Dial the owners of the systematic slivers now, so that this overlaps with fetching the metadata.
	systematic := gather.ShardsOf(codec.Place(id, state.Shards), codec.Primary, 0, codec.SliversNeeded(state.Shards, codec.Primary))
	for _, m := range state.Current.Members {
		if !m.Shards.Intersect(systematic).Empty() {
			c.network.Prepare(m)
		}
	}
	blob := &Blob{client: c}
	err = c.acrossEpochs(ctx, state, func(state *chain.State) error {
		found, err := c.gatherer.Metadata(ctx, state, []codec.BlobID{id})
		if err != nil {
			return err
		}
		blob.state, blob.found = state, found[0].Blob
		return c.explainMissing(ctx, state, id, publicError(id, found[0].Err))
	})
	if err != nil {
		return nil, err
	}
	return blob, nil
}

// Size returns the blob's size in bytes.
func (b *Blob) Size() int64 { return b.found.Meta.Layout().Size() }

// Read fetches slivers, decodes them, encodes the result again and compares.
// Only then does it write to w, so w gets the right bytes or none. A blob that
// fails the comparison gives ErrInconsistent, and the nodes get the proof.
func (b *Blob) Read(ctx context.Context, w io.Writer) error {
	return b.decodeRange(ctx, w, 0, b.Size())
}

const (
	// rangeWindow is how much of a range is fetched at a time, unless one sliver is more.
	rangeWindow = 32 << 20
	// copyBuffer is how much of a decoded blob is written at a time.
	copyBuffer = 1 << 20
)

// ReadRange writes length bytes from offset to w. It fetches only the slivers
// that cover the range and checks each against the blob ID before it writes it.
// If their owners are down, it decodes the blob from the others.
//
// Unlike Read, it does not show that the whole blob is consistently encoded, and
// after an error w may have got the first part of the range.
func (b *Blob) ReadRange(ctx context.Context, w io.Writer, offset, length int64) error {
	if err := checkRange(offset, length, b.Size()); err != nil {
		return err
	}
	for at, end := offset, offset+length; at < end; {
		window, start, err := b.fetchWindow(ctx, at, end)
		if err != nil {
			return err
		} else if window == nil {
			return b.decodeRange(ctx, w, at, end-at)
		}
		stop := min(end, start+int64(len(window)))
		_, err = w.Write(window[at-start : stop-start])
		if buffers.Put(window); err != nil {
			return err
		}
		at = stop
		b.Progress.of(Downloading)(at-offset, length)
	}
	return nil
}

func checkRange(offset, length, size int64) error {
	if offset < 0 || length < 0 || offset > size || length > size-offset {
		return fmt.Errorf("%w: %d bytes from offset %d were asked for, and the blob has %d", ErrBadRange, length, offset, size)
	}
	return nil
}

// fetchWindow returns the slivers that cover the bytes from at to end, or the first of them, and the offset at which
// they start. The window is for buffers.Put. It is nil if their owners do not answer.
func (b *Blob) fetchWindow(ctx context.Context, at, end int64) (window []byte, start int64, err error) {
	// The first primary slivers are the blob's own bytes, row by row.
	rowSize := int64(b.found.Meta.Layout().SliverSize(codec.Primary))
	first := at / rowSize
	count := min((end-1)/rowSize-first+1, max(rangeWindow/rowSize, 1))
	window = buffers.Get(int(count * rowSize))
	if complete, err := b.fetchRows(ctx, int(first), int(count), window); !complete {
		buffers.Put(window)
		return nil, 0, err
	}
	return window, first * rowSize, nil
}

// fetchRows fills window with count systematic slivers, if their owners answer.
func (b *Blob) fetchRows(ctx context.Context, first, count int, window []byte) (complete bool, err error) {
	meta := b.found.Meta
	place, size := codec.Place(meta.ID(), b.state.Shards), len(window)/count
	want := gather.Want{Blob: b.found, Axis: codec.Primary, Shards: gather.ShardsOf(place, codec.Primary, first, first+count)}
	var filling sync.Mutex // guards window: a sliver that two members were asked for can arrive twice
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

func (b *Blob) decodeRange(ctx context.Context, w io.Writer, offset, length int64) error {
	content, release, err := b.decode(ctx)
	if err != nil {
		return err
	}
	defer release()
	_, err = io.CopyBuffer(writerOnly{w}, io.NewSectionReader(content, offset, length), make([]byte, min(max(length, 1), copyBuffer)))
	return err
}

// decode returns the blob's bytes, checked as Read says. They are valid until release is called.
func (b *Blob) decode(ctx context.Context) (content *io.SectionReader, release func(), err error) {
	decoder, err := b.gather(ctx)
	if err != nil {
		return nil, nil, err
	}
	release = func() { _ = decoder.Close() }
	if content, err = decoder.Decode(ctx); err != nil {
		release()
		return nil, nil, b.explainDecoding(ctx, err)
	}
	return content, release, nil
}

// gather fetches enough slivers to decode the blob. The caller closes the decoder.
func (b *Blob) gather(ctx context.Context) (decoder *codec.Decoder, err error) {
	c, meta := b.client, b.found.Meta
	err = c.acrossEpochs(ctx, b.state, func(state *chain.State) (err error) {
		decoder, err = c.gatherer.Decoder(ctx, state, b.found, b.Progress.of(Downloading), b.Progress.of(Verifying))
		return publicError(meta.ID(), err)
	})
	if errors.As(err, new(*ShortageError)) {
		// The nodes may have dropped the blob since it was opened.
		if _, gone := c.Open(ctx, meta.ID()); errors.Is(gone, ErrNotFound) || errors.Is(gone, ErrInconsistent) {
			return nil, gone
		}
	}
	return decoder, err
}

// explainDecoding turns a decoder's result into the read's, and gives the nodes any inconsistency proof.
func (b *Blob) explainDecoding(ctx context.Context, err error) error {
	if inconsistent, ok := errors.AsType[*codec.InconsistentError](err); ok {
		b.reportInconsistency(ctx, inconsistent.Proof)
		return fmt.Errorf("%w: the writer of %s did not encode it correctly, and it cannot be read", ErrInconsistent, b.found.Meta.ID())
	}
	return err
}

// writerOnly hides a writer's ReadFrom, with which io.CopyBuffer would ignore the large buffer.
type writerOnly struct{ io.Writer }

func (b *Blob) reportInconsistency(ctx context.Context, proof *codec.InconsistencyProof) {
	if proof == nil {
		return // the fault is non-zero padding, for which there is no inconsistency proof
	}
	if state, err := b.client.state(ctx); err == nil {
		b.client.gatherer.Report(ctx, state.Current, b.found.Meta, proof)
	}
}
