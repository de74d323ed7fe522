package store

import (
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

// audit marks what is in missing files as unreadable.
func (s *Store) audit() {
	var ids []fileID
	if err := s.view(func(t *Tx) error { ids = t.fileIDs(tableFiles); return nil }); err != nil {
		log.Warnw("cannot compare the payload files with the index", "err", s.explain(err))
	}
	for _, id := range ids {
		if s.life.Err() == nil && s.missing(id) {
			s.verifyFile(id)
		}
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
	for _, id := range ids {
		if s.life.Err() != nil || s.missing(id) {
			continue
		}
		if err := s.verifyAll(tableUnreadable, id); err != nil {
			log.Debugw("cannot try a payload file again", "file", s.path(id), "err", s.explain(err))
		}
	}
	return err != nil || len(ids) > 0
}
