package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
)

// loss is slivers of an extent that could not be read back.
type loss struct {
	extent extent
	shards codec.ShardSet
	cause  error
}

// Damage is signalled after the store has dropped damaged slivers or metadata
// and queued tasks for their blobs. Signals that nobody has taken merge.
func (s *Store) Damage() <-chan struct{} { return s.damage }

// dropLosses drops those losses that the index still points at, and queues
// their blobs. The others were merely deleted or moved during the read.
func (s *Store) dropLosses(losses []loss) error {
	if len(losses) == 0 {
		return nil
	}
	var dropped []loss
	err := s.update(func(t *Tx) error {
		now := time.Now()
		for _, l := range losses {
			e, ok := t.extent(l.extent.key())
			if !ok {
				continue
			}
			if l.shards = t.shrink(e, l.shards); l.shards.Empty() {
				continue
			}
			dropped = append(dropped, l)
			task, _ := t.task(e.id)
			task.ID, task.Due = e.id, now
			if err := t.PutTask(task); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil || len(dropped) == 0 {
		return err
	}
	slivers := 0
	for _, l := range dropped {
		if l.extent.kind != kindMetadata {
			slivers += l.shards.Len()
		}
		if lane := s.writing(l.extent.file); lane != nil {
			lane.suspect.Store(uint64(l.extent.file))
		}
	}
	s.damaged.Add(int64(slivers))
	first := dropped[0]
	log.Warnw("dropped damaged data, which the node will heal; if this recurs, check the disk",
		"file", s.path(first.extent.file), "blob", first.extent.id, "extents", len(dropped), "slivers", slivers, "err", first.cause)
	select {
	case s.damage <- struct{}{}:
	default:
	}
	return nil
}

// audit compares the index's files with the directory. It runs beside the
// first calls, so that Open takes no longer for a large store. Open has locked
// reclaiming for it.
func (s *Store) audit() {
	defer s.reclaiming.Unlock()
	present, err := s.listFiles()
	var missing []fileID
	if err == nil {
		err = s.view(func(t *Tx) error {
			for _, id := range t.fileIDs(tableFiles) {
				if !present[id] {
					if f, _ := t.file(id); f.live > 0 {
						missing = append(missing, id)
					}
				}
				delete(present, id)
			}
			return nil
		})
	}
	if err != nil {
		log.Warnw("cannot compare the payload files with the index", "err", s.explain(err))
		return
	}
	// Files come and go meanwhile, so each finding gets a second look.
	for id := range present {
		if !s.missing(id) {
			log.Warnw("the index does not know a payload file; it is left alone, and can be deleted once the node lacks nothing", "file", s.path(id))
		}
	}
	if missing = slices.DeleteFunc(missing, func(id fileID) bool { return !s.missing(id) }); len(missing) > 0 {
		s.keepIndex(missing[0])
	}
	for _, id := range missing {
		if s.life.Err() == nil && s.missing(id) {
			log.Warnw("a payload file is missing; the node will heal what was in it", "file", s.path(id))
			s.salvage(id)
		}
	}
}

// keepIndex copies the index before it forgets missing files. They may only be
// on a disk that is not mounted yet, and this node may have the only copy.
func (s *Store) keepIndex(first fileID) {
	path := filepath.Join(s.dir, "index-with-"+first.name())
	err := failpoint.Hit(s.dir, failIndexCopy)
	if err == nil {
		err = s.index.Copy(path)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		log.Warnw("cannot copy the index before it forgets the missing payload files", "err", err)
		return
	}
	log.Warnf("payload files are missing. If they come back, stop the node and rename %s to %s to use them again; if not, delete it", path, indexName)
}

func (s *Store) missing(id fileID) bool {
	_, err := os.Stat(s.path(id))
	return errors.Is(err, fs.ErrNotExist)
}

// salvage checks all of one file now, and drops what is lost.
func (s *Store) salvage(id fileID) {
	for from := id.key(); from != nil && s.life.Err() == nil; {
		var err error
		if _, from, err = s.verify(s.life, id.key(), from, maxNumber); err != nil {
			if s.life.Err() == nil {
				log.Warnw("cannot check a payload file; the next scrub tries again", "file", s.path(id), "err", s.explain(err))
			}
			return
		}
	}
	_ = s.update(func(t *Tx) error { // else Reclaim corrects the size when it deletes the file
		size, err := s.sizeOnDisk(id)
		switch f, known := t.file(id); {
		case !known || err != nil:
		case f.live == 0 && s.missing(id) && !s.pins.has(id):
			t.deleteFile(id) // so that it is never deleted, should it come back
		default:
			t.changeFile(id, func(f *fileRecord) { f.size = min(f.size, size) })
		}
		return err
	})
}
