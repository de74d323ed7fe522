package codec

import (
	"context"
	"fmt"
	"io"
)

// Rebuilder gets a blob and its metadata back from slivers alone, for when the
// metadata is lost. It cannot check a sliver by itself, only all of them
// together against the blob ID, so one wrong sliver fails the whole.
type Rebuilder struct{ decoder *Decoder }

// NewRebuilder returns a rebuilder for slivers of an axis. The caller closes it.
func NewRebuilder(id BlobID, layout Layout, axis Axis, o Options) *Rebuilder {
	// The metadata needs no roots: Rebuilder.Add bypasses the decoder's check of slivers.
	return &Rebuilder{NewDecoder(&Metadata{id: id, layout: layout}, axis, o)}
}

// Add copies those of the slivers that the rebuilder still needs.
func (r *Rebuilder) Add(indexes []SliverIndex, data []byte) error {
	d := r.decoder
	if err := d.metadata.layout.checkSlivers(d.axis, indexes, data); err != nil {
		return err
	}
	size := d.metadata.layout.SliverSize(d.axis)
	for i, index := range indexes {
		if err := d.keep(int(index), data[i*size:][:size], nil); err != nil {
			return err
		}
	}
	return nil
}

// Missing returns how many more slivers the rebuilder needs.
func (r *Rebuilder) Missing() int { return r.decoder.Missing() }

// Rebuild decodes the slivers and encodes the result. If that gives the blob ID,
// it returns the metadata and the blob, which can be read until Close. Otherwise
// the error wraps ErrWrongMetadata: a sliver was wrong, or the writer cheated.
func (r *Rebuilder) Rebuild(ctx context.Context) (*Metadata, *io.SectionReader, error) {
	d := r.decoder
	d.decoding.Lock()
	defer d.decoding.Unlock()
	l, o := d.metadata.layout, d.options
	var err error
	if o.Memory, err = d.prepare(); err != nil {
		return nil, nil, err
	}
	meter := newMeter(o, l, len(d.solved)+encodeSteps(l))
	if err := d.solve(ctx, o.Memory, meter); err != nil {
		return nil, nil, err
	}
	// Only the blob's own bytes are encoded, so the ID vouches for exactly what is returned.
	e, err := encode(ctx, padded{d.rows, l.size}, l, o, false, meter)
	if err != nil {
		return nil, nil, err
	}
	if err := e.Close(); err != nil {
		return nil, nil, err
	}
	if e.metadata.id != d.metadata.id {
		return nil, nil, fmt.Errorf("%w: the slivers give blob %s, not %s", ErrWrongMetadata, e.metadata.id, d.metadata.id)
	}
	return e.metadata, io.NewSectionReader(d.rows, 0, l.size), nil
}

// Close frees the slivers and the blob.
func (r *Rebuilder) Close() error { return r.decoder.Close() }
