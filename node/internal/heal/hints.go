package heal

import (
	"context"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

// The rest of the node tells the healer what it learns, so that a blob is fetched
// sooner or not twice. Every blob is healed without these hints too.

// RetrySoon shortens the pause of a blob that could not be read, now that a node
// has said that it holds some of it.
func (h *Healer) RetrySoon(id codec.BlobID) {
	task, queued, err := h.task(id)
	if err == nil && queued && task.Unreadable && time.Until(task.Due) > hintedRetry {
		task.Due = time.Now().Add(hintedRetry)
		err = h.config.Custodian.Store.Update(func(tx *store.Tx) error { return tx.PutTask(task) })
		h.config.Wake.Send()
	}
	if err != nil {
		log.Debugf("retry %s: %v", id, err)
	}
}

func (h *Healer) task(id codec.BlobID) (task store.Task, queued bool, err error) {
	err = h.config.Custodian.Store.View(func(tx *store.Tx) (err error) {
		task, queued, err = tx.Task(id)
		return err
	})
	return task, queued, err
}

// AwaitFirstAttempt waits until a blob is healed, or healing it has failed once.
func (h *Healer) AwaitFirstAttempt(ctx context.Context, id codec.BlobID) {
	for ctx.Err() == nil {
		h.mu.Lock()
		ended := h.batchEnded
		h.mu.Unlock()
		if task, queued, err := h.task(id); err != nil || !queued || task.Attempts > 0 {
			return
		}
		select {
		case <-ended:
		case <-ctx.Done():
		}
	}
}

// UploadStarted keeps the healer from fetching what a writer is sending.
func (h *Healer) UploadStarted(id codec.BlobID) (ended func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.uploads[id]++
	return func() {
		h.mu.Lock()
		if h.uploads[id]--; h.uploads[id] == 0 {
			delete(h.uploads, id)
		}
		h.mu.Unlock()
		// If the blob was certified during the upload, it has a task that can end now.
		h.CheckSoon(id)
	}
}

// CheckSoon says that a blob may just have been certified, or completed. It never blocks.
// If its queue is full the hint is dropped, since the chain will report the blob too.
func (h *Healer) CheckSoon(id codec.BlobID) {
	select {
	case h.certificates <- id:
	default:
	}
}

// serveCertificates catches up with the chain for blobs that the node lacks,
// and brings their tasks forward.
func (h *Healer) serveCertificates(ctx context.Context) {
	for {
		select {
		case id := <-h.certificates:
			if err := h.bringForward(ctx, id); err != nil {
				log.Debugf("certificate of %s: %v", id, err)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (h *Healer) bringForward(ctx context.Context, id codec.BlobID) error {
	b, err := h.config.Follower.Blob(id)
	if err == nil && b.CertifiedEpoch() == 0 && !b.Complete(h.config.Follower.View().Owned) {
		err = h.config.Follower.CatchUp(ctx, time.Now())
	}
	if err != nil {
		return err
	}
	task, queued, err := h.task(id)
	// A blob that has failed keeps its pause, or replayed certificates would undo it.
	if err == nil && queued && task.Attempts == 0 && time.Until(task.Due) > 0 {
		err = h.config.Custodian.Store.Update(func(tx *store.Tx) error { return tx.PutTask(store.Task{ID: id, Due: time.Now()}) })
	}
	if queued {
		h.config.Wake.Send()
	}
	return err
}
