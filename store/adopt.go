package store

import (
	"cmp"
	"slices"

	"github.com/walrusd/walrusd/internal/failpoint"
)

// adopt indexes extents that were found in a payload file, sets their blobs aside, and adds known
// to the pieces of that file which the index knows.
func (s *Store) adopt(id fileID, entries []entry, known pieces) error {
	if s.life.Err() != nil {
		return ErrClosed
	}
	if err := failpoint.Hit(s.dir, failAdopt); err != nil {
		return err
	}
	var duplicates []extent
	adopted := 0
	err := s.update(func(t *Tx) error {
		for _, e := range entries {
			e.file = id
			if !t.shouldAdopt(e) {
				continue
			}
			adopted++
			if t.insertAdopted(e) {
				duplicates = append(duplicates, e.extent)
			}
			// During Open no new task is needed: a starting node looks at every blob that is set
			// aside.
			if _, queued := t.task(e.id); queued || s.running {
				t.queueNow(e.id)
			}
		}
		t.changeFile(id, func(f *fileRecord) { f.known = f.known.with(known...) })
		return nil
	})
	if err != nil || adopted == 0 {
		return err
	}
	log.Infow("took in stored data that the index did not know", "file", s.path(id), "extents", adopted)
	defer signal(s.damage)
	if len(duplicates) == 0 {
		return nil
	}
	defer signal(s.wakeRetry)
	return s.resolveDuplicates(duplicates)
}

// shouldAdopt reports whether an extent that was found is new to the index and has live shards. It
// refuses the extents of a blob that the index has as invalid, or with another size.
func (t *Tx) shouldAdopt(e entry) bool {
	if b, known := t.blob(e.id); known && (b.Invalid != nil || b.Size != e.blobSize) {
		return false
	}
	_, indexed := t.extent(e.key())
	return !indexed && !e.live.Empty()
}

// insertAdopted indexes an extent that was found, and reports whether another extent has some of
// its shards. Those shards are marked unreadable in both, until a read shows which copy is good.
func (t *Tx) insertAdopted(e entry) (duplicate bool) {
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

// resolveDuplicates reads all extents with the blob and kind of one of those given. Of each shard,
// the first copy that passes its checksums is held, and the others are dropped. Larger metadata is
// tried first, since it serves more shards, and then the newer copy.
func (s *Store) resolveDuplicates(duplicates []extent) error {
	var extents []extent
	err := s.view(func(t *Tx) error {
		seen := map[extent]bool{}
		for _, e := range duplicates {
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
	return cmp.Or(s.recordFindings(f.findings), err)
}
