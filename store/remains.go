package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// remains is the extents of one blob, from which it may be decoded without a network.
type remains struct {
	id      codec.BlobID
	layout  codec.Layout
	finds   []find
	options codec.Options
	// unchecked takes slivers and metadata also from pieces that fail their checksums.
	unchecked bool
	readErr   error // the first read that failed
}

// compare checks a file that already has the blob's name.
func (r *remains) compare(ctx context.Context, path string) error {
	differs := fmt.Errorf("%s is there already and is not this blob; it is left as it is. Give it another name, and salvage again", path)
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() != r.layout.Size() {
		return differs
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	metadata, err := codec.ComputeMetadata(ctx, f, r.layout, r.options)
	if err == nil && metadata.ID() != r.id {
		return differs
	}
	return err
}

// decode passes the blob, checked against its ID, to keep.
//
// One checksum covers a whole piece, which may hold all of a small blob. So if the
// intact pieces do not suffice, the damaged ones are used too: most of their
// slivers are right, and the blob ID tells whether the result is.
func (r *remains) decode(ctx context.Context, keep func(*io.SectionReader) error) error {
	decoded := false
	use := func(blob *io.SectionReader) error { decoded = true; return keep(blob) }
	err := r.decodeOnce(ctx, use)
	if decoded || r.readErr == nil {
		return err
	}
	r.unchecked = true
	if second := r.decodeOnce(ctx, use); decoded {
		return second
	}
	return err
}

func (r *remains) decodeOnce(ctx context.Context, keep func(*io.SectionReader) error) error {
	metadata := r.metadata()
	var have [2]int
	var failure error
	for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
		if have[axis] = r.shards(axis).Len(); have[axis] < r.needed(axis) {
			continue
		}
		c := r.newCollector(metadata, axis)
		var blob *io.SectionReader
		var err error
		if have[axis], err = r.feed(ctx, axis, c); err == nil && have[axis] >= r.needed(axis) {
			blob, err = c.decode(ctx)
		}
		if err == nil && blob != nil {
			return errors.Join(keep(blob), c.close())
		}
		failure = cmp.Or(failure, err, c.close())
	}
	if failure != nil {
		return failure
	}
	err := fmt.Errorf("it takes %d primary or %d secondary slivers, and there are only %d and %d; add the directories of more nodes",
		r.needed(codec.Primary), r.needed(codec.Secondary), have[codec.Primary], have[codec.Secondary])
	if r.readErr != nil {
		err = fmt.Errorf("%w. Some did not read: %w", err, r.readErr)
	}
	return err
}

func (r *remains) needed(axis codec.Axis) int { return codec.SliversNeeded(r.layout.Shards(), axis) }

func (r *remains) shards(axis codec.Axis) (shards codec.ShardSet) {
	for _, f := range r.finds {
		if f.kind == kind(axis) {
			shards = shards.Union(f.live)
		}
	}
	return shards
}

// read fills buf with the slivers of pick, and returns those that are intact.
func (r *remains) read(f find, pick codec.ShardSet, buf []byte) codec.ShardSet {
	open := payload.Open
	if r.unchecked {
		open = payload.OpenUnchecked
	}
	file := open(f.path, f.seed)
	defer file.Close()
	failed, cause := f.read(file, pick, pick, buf)
	if cause != nil && r.readErr == nil {
		r.readErr = fmt.Errorf("%s: %w", f.path, cause)
	}
	return pick.Minus(failed)
}

// metadata returns the blob's metadata, or nil if its parts do not give it.
func (r *remains) metadata() *codec.Metadata {
	builder := codec.NewMetadataBuilder(r.id, r.layout.Shards())
	for _, f := range r.finds {
		if f.kind == kindMetadata && builder.Metadata() == nil {
			if part := make([]byte, f.unit); !r.read(f, whole, part).Empty() {
				_, _ = builder.Add(part) // the slivers can do without
			}
		}
	}
	if m := builder.Metadata(); m != nil && m.Layout() == r.layout {
		return m
	}
	return nil
}

// collector is a codec.Decoder, which checks each sliver, or for want of metadata
// a codec.Rebuilder.
type collector struct {
	add    func([]codec.SliverIndex, []byte) (bad []codec.SliverIndex, err error)
	decode func(context.Context) (*io.SectionReader, error)
	close  func() error
}

func (r *remains) newCollector(metadata *codec.Metadata, axis codec.Axis) collector {
	if metadata != nil {
		d := codec.NewDecoder(metadata, axis, r.options)
		return collector{d.Add, d.Decode, d.Close}
	}
	b := codec.NewRebuilder(r.id, r.layout, axis, r.options)
	return collector{
		add: func(indexes []codec.SliverIndex, data []byte) ([]codec.SliverIndex, error) {
			return nil, b.Add(indexes, data)
		},
		decode: func(ctx context.Context) (*io.SectionReader, error) {
			_, blob, err := b.Rebuild(ctx)
			return blob, err
		},
		close: b.Close,
	}
}

// feed gives the collector slivers until it has enough, and returns how many it took.
func (r *remains) feed(ctx context.Context, axis codec.Axis, c collector) (int, error) {
	place, unit := codec.Place(r.id, r.layout.Shards()), int64(r.layout.SliverSize(axis))
	var taken codec.ShardSet
	var buf []byte
	for _, f := range r.finds {
		for rest := f.live.Minus(taken); f.kind == kind(axis) && !rest.Empty() && taken.Len() < r.needed(axis); {
			if err := ctx.Err(); err != nil {
				return 0, err
			}
			pick := rest.First(min(r.needed(axis)-taken.Len(), int(max(maxRun/unit, 1))))
			rest, buf = rest.Minus(pick), slices.Grow(buf[:0], int(f.bytes(pick)))[:f.bytes(pick)]
			for sp := range spans(r.read(f, pick, buf), pick, pick) {
				good := codec.NewShardSet(sp.shards...)
				bad, err := c.add(place.Slivers(axis, good), buf[sp.from*unit:][:f.bytes(good)])
				if err != nil {
					return 0, err
				}
				for _, index := range bad {
					good = good.Minus(codec.NewShardSet(place.Shard(axis, index)))
				}
				taken = taken.Union(good)
			}
		}
	}
	return taken.Len(), nil
}
