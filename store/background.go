package store

import (
	"errors"
	"slices"
	"time"
)

// The pause between two retries of unreadable slivers doubles from firstRetry to lastRetry. After a
// slow retry, as on a failing disk, it is at least restFactor times as long as that, up to maxRest.
const (
	firstRetry = 250 * time.Millisecond
	lastRetry  = 8 * time.Second
	restFactor = 20
	maxRest    = 10 * time.Minute
)

// background runs from Open until Close. It checks the files' sizes, which would make Open slow for
// a large store, and then retries unreadable slivers. It starts with s.reclaiming locked.
func (s *Store) background() {
	s.checkFileSizes()
	s.reclaiming.Unlock()
	for pause := firstRetry; ; {
		start := time.Now()
		var next <-chan time.Time
		wakeRetry := s.wakeRetry
		if s.retryUnreadable() {
			next, wakeRetry = time.After(max(pause, min(restFactor*time.Since(start), maxRest))), nil
			pause = min(2*pause, lastRetry)
		}
		select {
		case <-next:
		case <-wakeRetry:
			pause = firstRetry
		case <-s.life.Done():
			return
		}
	}
}

// checkFileSizes marks what is in missing or shortened files as unreadable, adopts what is in files
// that have grown, and migrates version 1 files.
func (s *Store) checkFileSizes() {
	files, err := listFiles(s.dir)
	sizes := map[fileID]int64{}
	err = errors.Join(err, s.view(func(t *Tx) error {
		for _, id := range t.fileIDs(tableFiles) {
			if f, _ := t.file(id); !s.created(id) {
				sizes[id] = f.size
			}
		}
		return nil
	}))
	for id, recorded := range sizes {
		if s.life.Err() != nil {
			return
		}
		if size := stampOf(s.path(id)).size; size < recorded {
			s.verifyFile(id)
		} else if size > recorded {
			if _, failure := s.reconcileFile(id, files[id]); !errors.Is(failure, errKept) {
				err = errors.Join(err, failure)
			}
		}
	}
	if err = errors.Join(err, s.migrate(files)); err != nil && s.life.Err() == nil {
		log.Warnw("cannot finish the check of the payload files; the node tries again later", "err", s.explain(err))
	}
}

// verifyFile checks all of one file now.
func (s *Store) verifyFile(id fileID) {
	if err := s.verifyAll(tableLocations, id); err != nil && s.life.Err() == nil {
		log.Warnw("cannot check a payload file; the next scrub tries again", "file", s.path(id), "err", s.explain(err))
	}
}

// retryUnreadable reads everything that is marked unreadable, and reports whether there was any.
func (s *Store) retryUnreadable() (again bool) {
	var ids []fileID
	err := s.view(func(t *Tx) error {
		if t.totals().unreadable > 0 {
			ids = slices.DeleteFunc(t.fileIDs(tableFiles), func(id fileID) bool { return !t.hasUnreadable(id) })
		}
		return nil
	})
	if len(ids) == 0 {
		return err != nil
	}
	s.reclaiming.Lock()
	files, err := s.reconcileFolder() // files may have come back, and to another place
	s.reclaiming.Unlock()
	if err != nil {
		log.Debugw("cannot look for payload files", "err", s.explain(err))
	}
	for _, id := range ids {
		if s.life.Err() != nil || len(files[id]) == 0 {
			continue
		}
		if err := s.verifyAll(tableUnreadable, id); err != nil {
			log.Debugw("cannot try a payload file again", "file", s.path(id), "err", s.explain(err))
		}
	}
	return true
}
