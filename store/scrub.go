package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
)

// Scrub checks the next part of a pass over all stored bytes, and drops what is
// damaged. It stops at the first extent boundary past maxBytes, or earlier among
// many small extents. The position survives a restart. After an error, the pass
// goes on with the file after the one that gave it.
func (s *Store) Scrub(ctx context.Context, maxBytes int64) (checked int64, passDone bool, err error) {
	err = s.call(func() error {
		s.scrubbing.Lock()
		defer s.scrubbing.Unlock()
		var from []byte
		if err := s.view(func(t *Tx) error { from = bytes.Clone(t.kv.Get(tableMeta, keyScrub)); return nil }); err != nil {
			return err
		}
		n, next, err := s.verify(ctx, nil, from, maxBytes)
		checked = n
		if !bytes.Equal(from, next) {
			err = errors.Join(err, s.update(func(t *Tx) error { t.kv.Put(tableMeta, keyScrub, next); return nil }))
		}
		passDone = err == nil && len(next) == 0
		return err
	})
	return checked, passDone, err
}

// verify checks the extents that Tx.contents lists, and returns the position to
// go on from: nil at the end.
func (s *Store) verify(ctx context.Context, prefix, from []byte, maxBytes int64) (checked int64, next []byte, err error) {
	var extents []extent
	if err := s.view(func(t *Tx) error { extents, next = t.contents(prefix, from, maxBytes); return nil }); err != nil {
		return 0, from, err
	}
	f := fetcher{store: s}
	for _, e := range extents {
		if err = s.interrupted(ctx); err != nil {
			next = e.position()
			break
		}
		if err = f.fetch(e, e.live, e.live, nil); err != nil {
			next, err = (e.file + 1).key(), fmt.Errorf("cannot check %s: %w", s.path(e.file), err)
			break
		}
		checked += e.bytes(e.live)
	}
	f.close()
	if err := s.dropLosses(f.losses); err != nil {
		return checked, from, err
	}
	return checked, next, err
}
