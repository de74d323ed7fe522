package store

import (
	"time"

	"github.com/walrusd/walrusd/codec"
)

// A failed read proves nothing about the bytes: the disk may only be unmounted,
// and this copy may be the last. So they stay in the index, marked unreadable,
// until a read succeeds, a replacement is on disk, or the node drops them.

// finding is a read result that contradicts the index: held slivers of an extent failed, or
// unreadable ones passed.
type finding struct {
	extent extent
	shards codec.ShardSet
	cause  error // nil if they passed
}

// Damage returns a channel that is signalled after slivers or metadata have become unreadable, or
// readable again, and their blobs' tasks have been made due. It buffers one signal.
func (s *Store) Damage() <-chan struct{} { return s.damage }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// recordFindings marks slivers unreadable or readable again, and queues their blobs for healing. It
// skips the slivers that were dropped, moved or marked by someone else during the read.
func (s *Store) recordFindings(findings []finding) error {
	if len(findings) == 0 {
		return nil
	}
	var failed, passed []finding
	err := s.update(func(t *Tx) error {
		for _, f := range findings {
			e, ok := t.extent(f.extent.key())
			if !ok {
				continue
			}
			if f.cause != nil {
				if f.shards = f.shards.Intersect(e.held()); f.shards.Empty() {
					continue
				}
				t.change(e, e.live, e.unreadable.Union(f.shards))
				failed = append(failed, f)
			} else {
				if f.shards = f.shards.Intersect(e.unreadable); f.shards.Empty() {
					continue
				}
				t.dropUnreadable(e, f.shards)
				t.change(e, e.live, e.unreadable.Minus(f.shards))
				passed = append(passed, f)
			}
			t.queueNow(e.id)
		}
		return nil
	})
	if err != nil || len(failed)+len(passed) == 0 {
		return err
	}
	if len(failed) > 0 {
		for _, f := range failed {
			if lane := s.writing(f.extent.file); lane != nil {
				lane.suspect.Store(uint64(f.extent.file))
			}
		}
		first, slivers := failed[0], countSlivers(failed)
		s.damaged.Add(slivers)
		log.Warnw("cannot read stored data; it is kept and tried again, and the node heals it meanwhile. Check the disk",
			"file", s.path(first.extent.file), "blob", first.extent.id, "extents", len(failed), "slivers", slivers, "err", first.cause)
		signal(s.wakeRetry)
	}
	if len(passed) > 0 {
		first := passed[0].extent
		log.Infow("stored data reads again", "file", s.path(first.file), "blob", first.id, "extents", len(passed), "slivers", countSlivers(passed))
	}
	signal(s.damage)
	return nil
}

func countSlivers(findings []finding) (n int64) {
	for _, f := range findings {
		if f.extent.kind != kindMetadata {
			n += int64(f.shards.Len())
		}
	}
	return n
}

// queueNow makes a blob's task due now, creating it if need be. The task's other fields stay.
func (t *Tx) queueNow(id codec.BlobID) {
	task, _ := t.task(id)
	task.ID, task.Due = id, time.Now()
	t.kv.Fail(t.PutTask(task))
}
