package heal

import (
	"errors"
	"maps"
	"time"

	"github.com/walrusd/walrusd/store"
)

const (
	// queueLookahead bounds the tasks looked at to fill a batch.
	queueLookahead = 8192
	// commitLag is how long after its due time a new task may appear in the queue. One that comes
	// later still is found in its turn among those that have failed.
	commitLag = 5 * time.Second
)

// claim takes the next batch, or says how long until one may be due. It reads the queue without
// h.mu, which uploads need. Only Run calls it, so meanwhile batches can only end, and each wakes Run.
func (h *Healer) claim() (b *batch, rest time.Duration, err error) {
	h.mu.Lock()
	busy, onlyNew, claimed := h.running == healWorkers, h.retrying == healWorkers-1, maps.Clone(h.claimed)
	h.mu.Unlock()
	rest = nearRetry
	if busy {
		return nil, rest, nil
	}
	b = &batch{Config: h.config, view: h.config.Follower.View()}
	now, looked := time.Now(), 0
	if h.firstNew.After(now) { // the clock was set back
		h.firstNew = time.Time{}
	}
	// New blobs may be behind any number that have failed. Those are passed once, not at every call.
	from, passing := time.Time{}, onlyNew
	if onlyNew {
		from = h.firstNew
	}
	err = h.config.Custodian.Store.View(func(tx *store.Tx) error {
		var failure error
		err := tx.TasksFrom(from, func(task store.Task) bool {
			retry := task.Attempts > 0
			// A task that is due later than any pause allows was stored under a wrong clock, and runs now.
			if until := task.Due.Sub(now); until > 0 && until <= 2*farRetry {
				rest = min(rest, until)
				return false
			}
			if passing = passing && retry && now.Sub(task.Due) > commitLag; passing {
				h.firstNew = task.Due
			}
			if looked++; looked > queueLookahead && len(b.attempts) > 0 {
				return false
			} else if looked > queueLookahead && passing && h.firstNew.After(from) {
				rest = 0 // go on in another transaction
				return false
			}
			if claimed[task.ID] || retry && onlyNew || len(b.attempts) > 0 && retry != b.retry || h.isUploading(task, now) {
				return true
			}
			b.retry = retry
			var room bool
			room, failure = b.add(tx, task)
			return room && failure == nil
		})
		return errors.Join(err, failure)
	})
	if err != nil || len(b.attempts) == 0 {
		return nil, rest, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.mark(b, 1)
	return b, 0, nil
}

// isUploading reports whether a task is left to an upload under way.
func (h *Healer) isUploading(task store.Task, now time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.uploads[task.ID] > 0 && now.Sub(task.Due) < uploadGrace
}
