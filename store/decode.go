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
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// Decode passes a blob to use, decoded from this store's slivers alone and checked
// against its ID. Unlike Read, it also draws on slivers that share a checksum with
// damaged bytes, so it is the last resort for a blob that no other node can give.
func (s *Store) Decode(ctx context.Context, id codec.BlobID, options codec.Options, use func(*io.SectionReader) error) error {
	d := localDecoder{id: id, options: options}
	var extents []extent
	var blob Blob
	err := s.View(func(t *Tx) error {
		blob, _ = t.blob(id)
		extents = t.extents(id)
		return nil
	})
	if err != nil {
		return err
	}
	if len(extents) == 0 {
		return fmt.Errorf("blob %s is %w", id, ErrNotHeld)
	}
	shards := s.label().shards
	if d.layout, err = codec.NewLayout(shards, blob.Size); err != nil {
		return err
	}
	err = s.call(func() error {
		for _, e := range extents {
			record, err := s.fileRecord(e.file)
			if err != nil {
				return err
			}
			d.extents = append(d.extents, sourcedExtent{entry{e, blob.Size}, source{s.findPath(e.file), record.seed}, shards})
		}
		return failpoint.Hit(s.dir, failPayloadRead)
	})
	if err != nil {
		return err
	}
	return d.decode(ctx, use)
}

// localDecoder decodes one blob from extents on local disks, for Store.Decode and Salvage.
type localDecoder struct {
	id      codec.BlobID
	layout  codec.Layout
	extents []sourcedExtent
	options codec.Options
	// unchecked takes slivers and metadata also from pieces that fail their checksums.
	unchecked bool
	readErr   error // the first read that failed
}

// compare returns nil if the file at path is the blob, which it checks by encoding the file.
func (d *localDecoder) compare(ctx context.Context, path string) error {
	differs := fmt.Errorf("%s is there already and is not this blob; it is left as it is. Give it another name, and salvage again", path)
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() != d.layout.Size() {
		return differs
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	metadata, err := codec.ComputeMetadata(ctx, f, d.layout, d.options)
	if err == nil && metadata.ID() != d.id {
		return differs
	}
	return err
}

// decode passes the blob, checked against its ID, to keep.
//
// One checksum covers a whole piece, which may hold all of a small blob. So if the
// intact pieces do not suffice, the damaged ones are used too: most of their
// slivers are right, and the blob ID tells whether the result is.
func (d *localDecoder) decode(ctx context.Context, keep func(*io.SectionReader) error) error {
	decoded := false
	use := func(blob *io.SectionReader) error { decoded = true; return keep(blob) }
	err := d.decodeOnce(ctx, use)
	if decoded || d.readErr == nil {
		return err
	}
	d.unchecked = true
	if second := d.decodeOnce(ctx, use); decoded {
		return second
	}
	return err
}

func (d *localDecoder) decodeOnce(ctx context.Context, keep func(*io.SectionReader) error) error {
	metadata := d.metadata()
	var have [2]int
	var failure error
	for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
		if have[axis] = d.shards(axis).Len(); have[axis] < d.needed(axis) {
			continue
		}
		c := d.newCollector(metadata, axis)
		var blob *io.SectionReader
		var err error
		if have[axis], err = d.feed(ctx, axis, c); err == nil && have[axis] >= d.needed(axis) {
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
		d.needed(codec.Primary), d.needed(codec.Secondary), have[codec.Primary], have[codec.Secondary])
	if d.readErr != nil {
		err = fmt.Errorf("%w. Some did not read: %w", err, d.readErr)
	}
	return err
}

func (d *localDecoder) needed(axis codec.Axis) int {
	return codec.SliversNeeded(d.layout.Shards(), axis)
}

func (d *localDecoder) shards(axis codec.Axis) (shards codec.ShardSet) {
	for _, f := range d.extents {
		if f.kind == kind(axis) {
			shards = shards.Union(f.live)
		}
	}
	return shards
}

// read fills buf with the slivers of pick, and returns the shards that were read without error.
func (d *localDecoder) read(f sourcedExtent, pick codec.ShardSet, buf []byte) codec.ShardSet {
	open := payload.Open
	if d.unchecked {
		open = payload.OpenUnchecked
	}
	file := open(f.path, f.seed)
	defer file.Close()
	failed, cause := f.read(file, pick, pick, buf)
	if cause != nil && d.readErr == nil {
		d.readErr = fmt.Errorf("%s: %w", f.path, cause)
	}
	return pick.Minus(failed)
}

// metadata returns the blob's metadata, or nil if its parts do not give it.
func (d *localDecoder) metadata() *codec.Metadata {
	builder := codec.NewMetadataBuilder(d.id, d.layout.Shards())
	for _, f := range d.extents {
		if f.kind == kindMetadata && builder.Metadata() == nil {
			if part := make([]byte, f.unit); !d.read(f, metadataShards, part).Empty() {
				_, _ = builder.Add(part) // without metadata, a codec.Rebuilder decodes
			}
		}
	}
	if m := builder.Metadata(); m != nil && m.Layout() == d.layout {
		return m
	}
	return nil
}

// collector is a codec.Decoder, which checks each sliver, or a codec.Rebuilder if the metadata is
// lost.
type collector struct {
	add    func([]codec.SliverIndex, []byte) (bad []codec.SliverIndex, err error)
	decode func(context.Context) (*io.SectionReader, error)
	close  func() error
}

func (d *localDecoder) newCollector(metadata *codec.Metadata, axis codec.Axis) collector {
	if metadata != nil {
		decoder := codec.NewDecoder(metadata, axis, d.options)
		return collector{decoder.Add, decoder.Decode, decoder.Close}
	}
	b := codec.NewRebuilder(d.id, d.layout, axis, d.options)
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
func (d *localDecoder) feed(ctx context.Context, axis codec.Axis, c collector) (int, error) {
	place, unit := codec.Place(d.id, d.layout.Shards()), int64(d.layout.SliverSize(axis))
	var taken codec.ShardSet
	var buf []byte
	for _, f := range d.extents {
		for rest := f.live.Minus(taken); f.kind == kind(axis) && !rest.Empty() && taken.Len() < d.needed(axis); {
			if err := ctx.Err(); err != nil {
				return 0, err
			}
			pick := rest.First(min(d.needed(axis)-taken.Len(), int(max(maxRun/unit, 1))))
			rest, buf = rest.Minus(pick), slices.Grow(buf[:0], int(f.bytes(pick)))[:f.bytes(pick)]
			for sp := range spans(d.read(f, pick, buf), pick, pick) {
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
