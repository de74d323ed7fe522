package store

import (
	"errors"
	"slices"
	"time"
)

// The pause between two tries of what is unreadable doubles from firstRetry to
// lastRetry. A try that takes long, as on a failing disk, earns a pause of
// restFactor times its length, up to maxRest.
const (
	firstRetry = 250 * time.Millisecond
	lastRetry  = 8 * time.Second
	restFactor = 20
	maxRest    = 10 * time.Minute
)

// watch runs beside the calls until Close, so that Open takes no longer for a
// large store. Open has locked reclaiming for its first step.
func (s *Store) watch() {
	s.audit()
	s.reclaiming.Unlock()
	for pause := firstRetry; ; {
		start := time.Now()
		var next <-chan time.Time
		troubled := s.troubled
		if s.retry() {
			next, troubled = time.After(max(pause, min(restFactor*time.Since(start), maxRest))), nil
			pause = min(2*pause, lastRetry)
		}
		select {
		case <-next:
		case <-troubled:
			pause = firstRetry
		case <-s.life.Done():
			return
		}
	}
}

// audit marks what is in missing or shortened files as unreadable, adopts what is
// in files that have grown, and migrates version 1 files.
func (s *Store) audit() {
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
			if _, failure := s.review(id, files[id]); !errors.Is(failure, errKept) {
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
	if err := s.verifyAll(tableContents, id); err != nil && s.life.Err() == nil {
		log.Warnw("cannot check a payload file; the next scrub tries again", "file", s.path(id), "err", s.explain(err))
	}
}

// retry reads what is unreadable, and reports whether there was any.
func (s *Store) retry() (again bool) {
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
	files, err := s.survey() // files may have come back, and to another place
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
