package client

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/walrusd/walrusd/codec"
)

// source is the bytes of a blob that is being stored. It is encoded when slivers are first needed, which with an
// upload relay may be never.
type source struct {
	ctx     context.Context
	bytes   io.ReaderAt
	layout  codec.Layout
	options codec.Options

	encode   sync.Once
	encoding *codec.Encoded
	err      error
}

func newSource(ctx context.Context, bytes io.ReaderAt, layout codec.Layout, options codec.Options) *source {
	return &source{ctx: ctx, bytes: bytes, layout: layout, options: options}
}

func (s *source) encoded() (*codec.Encoded, error) {
	s.encode.Do(func() {
		if s.encoding, s.err = codec.Encode(s.ctx, s.bytes, s.layout, s.options); s.err != nil {
			s.err = fmt.Errorf("encode the blob: %w", s.err)
		}
	})
	return s.encoding, s.err
}

// metadata computes the metadata, and keeps the slivers if they will be needed.
func (s *source) metadata(withSlivers bool) (*codec.Metadata, error) {
	if !withSlivers {
		return codec.ComputeMetadata(s.ctx, s.bytes, s.layout, s.options)
	}
	encoded, err := s.encoded()
	if err != nil {
		return nil, err
	}
	return encoded.Metadata(), nil
}

func (s *source) reader() io.Reader { return io.NewSectionReader(s.bytes, 0, s.layout.Size()) }

func (s *source) close() {
	if s.encoding != nil {
		_ = s.encoding.Close() // it only removes temporary files
	}
}
