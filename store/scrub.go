package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/store/internal/kv"
)

// Scrub checks the next part of a pass over all stored bytes, unreadable ones included, and records
// which can be read. It stops at the first extent boundary past maxBytes, or earlier among many
// small extents. Its progress survives a restart. After an error, the pass goes on with the next
// file.
func (s *Store) Scrub(ctx context.Context, maxBytes int64) (checked int64, passDone bool, err error) {
	err = s.call(func() error {
		s.scrubbing.Lock()
		defer s.scrubbing.Unlock()
		var from []byte
		if err := s.view(func(t *Tx) error { from = bytes.Clone(t.kv.Get(tableMeta, keyScrub)); return nil }); err != nil {
			return err
		}
		n, next, err := s.verify(ctx, tableLocations, nil, from, maxBytes)
		checked = n
		if !bytes.Equal(from, next) {
			err = errors.Join(err, s.update(func(t *Tx) error { t.kv.Put(tableMeta, keyScrub, next); return nil }))
		}
		passDone = err == nil && len(next) == 0
		return err
	})
	return checked, passDone, err
}

// verifyAll checks the extents of one file that a table lists.
func (s *Store) verifyAll(table kv.Table, id fileID) (err error) {
	for from := id.key(); from != nil && err == nil; {
		_, from, err = s.verify(s.life, table, id.key(), from, 16*maxRun)
	}
	return err
}

// verify checks the extents that Tx.list returns for these arguments, and records its findings.
// next is the key to continue from, or nil at the end.
func (s *Store) verify(ctx context.Context, table kv.Table, prefix, from []byte, maxBytes int64) (checked int64, next []byte, err error) {
	var extents []extent
	if err := s.view(func(t *Tx) error { extents, next = t.list(table, prefix, from, maxBytes); return nil }); err != nil {
		return 0, from, err
	}
	f := fetcher{store: s}
	for _, e := range extents {
		if err = s.interrupted(ctx); err != nil {
			next = e.locationKey()
			break
		}
		pick := e.live
		if table == tableUnreadable {
			pick = e.unreadable
		}
		if err = f.fetch(e, pick, pick, nil); err != nil {
			next, err = (e.file + 1).key(), fmt.Errorf("cannot check %s: %w", s.path(e.file), err)
			break
		}
		checked += e.bytes(e.live)
	}
	f.close()
	if err := s.recordFindings(f.findings); err != nil {
		return checked, from, err
	}
	return checked, next, err
}
