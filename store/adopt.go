package store

import (
	"cmp"
	"slices"

	"github.com/walrusd/walrusd/internal/failpoint"
)

// adopt indexes extents that were found in a file, sets their blobs aside, and
// notes that the index has heard of those pieces.
func (s *Store) adopt(id fileID, entries []entry, heard pieces) error {
	if s.life.Err() != nil {
		return ErrClosed
	}
	if err := failpoint.Hit(s.dir, failAdopt); err != nil {
		return err
	}
	var rivals []extent
	adopted := 0
	err := s.update(func(t *Tx) error {
		for _, e := range entries {
			e.file = id
			if !t.wants(e) {
				continue
			}
			adopted++
			if t.takeIn(e) {
				rivals = append(rivals, e.extent)
			}
			// A node that is yet to start looks at all that is set aside anyway.
			if _, queued := t.task(e.id); queued || s.running {
				t.queueNow(e.id)
			}
		}
		t.changeFile(id, func(f *fileRecord) { f.heard = f.heard.with(heard...) })
		return nil
	})
	if err != nil || adopted == 0 {
		return err
	}
	log.Infow("took in stored data that the index did not know", "file", s.path(id), "extents", adopted)
	defer signal(s.damage)
	if len(rivals) == 0 {
		return nil
	}
	defer signal(s.troubled)
	return s.choose(rivals)
}

// wants reports whether an extent that was found is new to the index, and of use.
func (t *Tx) wants(e entry) bool {
	if b, known := t.blob(e.id); known && (b.Invalid != nil || b.Size != e.blobSize) {
		return false
	}
	_, indexed := t.extent(e.key())
	return !indexed && !e.live.Empty()
}

// takeIn indexes an extent that was found, and reports whether another one has
// some of its shards. Neither is believed then until it has been read: those
// shards are unreadable in both.
func (t *Tx) takeIn(e entry) (rivalled bool) {
	t.kv.Fail(t.PutRef(e.id, e.blobSize, Ref{End: UnknownEnd}))
	for _, other := range t.extents(e.id, byte(e.kind)) {
		both := other.live.Intersect(e.live)
		t.change(other, other.live, other.unreadable.Union(both))
		e.unreadable = e.unreadable.Union(both)
	}
	t.changeFile(e.file, func(f *fileRecord) { f.written += e.bytes(e.written) })
	t.insert(e.extent)
	return !e.unreadable.Empty()
}

// choose reads the extents that rival those given. Of each shard, the first copy
// that passes is held, and replaces the others. Larger metadata goes first, since
// it serves more shards, and then the newer copy.
func (s *Store) choose(rivals []extent) error {
	var extents []extent
	err := s.view(func(t *Tx) error {
		seen := map[extent]bool{}
		for _, e := range rivals {
			if group := (extent{id: e.id, kind: e.kind}); !seen[group] {
				seen[group] = true
				extents = append(extents, t.extents(e.id, byte(e.kind))...)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	slices.SortFunc(extents, func(a, b extent) int {
		return cmp.Or(cmp.Compare(b.unit, a.unit), cmp.Compare(b.file, a.file), cmp.Compare(b.at.Offset, a.at.Offset))
	})
	f := fetcher{store: s}
	for _, e := range extents {
		if err == nil {
			err = f.fetch(e, e.unreadable, e.unreadable, nil)
		}
	}
	f.close()
	return cmp.Or(s.record(f.findings), err)
}
