package store

import (
	"context"
	"fmt"
	"io"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
)

// Decode passes a blob to use, decoded from this store's slivers alone and checked
// against its ID. Unlike Read, it also draws on slivers that share a checksum with
// damaged bytes, so it is the last resort for a blob that no other node can give.
func (s *Store) Decode(ctx context.Context, id codec.BlobID, options codec.Options, use func(*io.SectionReader) error) error {
	r := remains{id: id, options: options}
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
	if r.layout, err = codec.NewLayout(shards, blob.Size); err != nil {
		return err
	}
	err = s.call(func() error {
		for _, e := range extents {
			record, err := s.fileRecord(e.file)
			if err != nil {
				return err
			}
			r.finds = append(r.finds, find{entry{e, blob.Size}, source{s.find(e.file), record.seed}, shards})
		}
		return failpoint.Hit(s.dir, failPayloadRead)
	})
	if err != nil {
		return err
	}
	return r.decode(ctx, use)
}
