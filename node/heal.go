package node

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

const (
	// healWorkers batches run at once. Blobs that have failed before share no
	// batch with new ones and leave them a worker, so they hold none of them up.
	healWorkers = 3
	// A batch has up to batchBlobs blobs and batchBytes missing bytes, or one blob.
	batchBlobs, batchBytes = 128, 64 << 20
	// queueLookahead bounds the tasks looked at to fill a batch.
	queueLookahead = 8192

	// The pause after a failure doubles from firstRetry. It stays at nearRetry for
	// the first nearAttempts, when nodes are likely to come back.
	firstRetry, nearRetry, farRetry = 500 * time.Millisecond, 30 * time.Second, 15 * time.Minute
	nearAttempts                    = 30
	// hintedRetry is what is left of that pause once a holder of the blob has called.
	hintedRetry = 2 * time.Second
	// warnAttempt is the failure at which the operator is told.
	warnAttempt = 8

	// uploadGrace is how long an upload under way keeps its blob from being healed.
	uploadGrace = 30 * time.Second
	// certificateQueue bounds the gossiped certificates that wait to be acted on.
	certificateQueue = 1024
)

// healer works off the store's queue of blobs that lack something: those that
// the node missed, lost to damage, or owes for shards that it has gained.
type healer struct {
	*core
	wake         signal
	certificates chan codec.BlobID

	mu sync.Mutex // guards all below
	// claimed has the blobs of the running batches.
	claimed           map[codec.BlobID]bool
	running, retrying int
	uploads           map[codec.BlobID]int
	// batchEnded is closed, and replaced, when a batch ends.
	batchEnded chan struct{}
}

func newHealer(c *core) *healer {
	return &healer{
		core: c, wake: newSignal(), certificates: make(chan codec.BlobID, certificateQueue),
		claimed: map[codec.BlobID]bool{}, uploads: map[codec.BlobID]int{}, batchEnded: make(chan struct{}),
	}
}

func (h *healer) run(ctx context.Context) {
	if !h.follower.awaitSettled(ctx) {
		return
	}
	var batches sync.WaitGroup
	defer batches.Wait()
	failing := trouble{what: "cannot read the healing queue"}
	for ctx.Err() == nil {
		b, wait, err := h.claim()
		if err != nil {
			wait = failing.note(ctx, err)
		} else if b != nil {
			batches.Go(func() { h.work(ctx, b) })
			continue
		}
		select {
		case <-h.wake:
		case <-h.store.Damage():
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

// claim takes the next batch, or says how long until one may be due.
func (h *healer) claim() (b *batch, wait time.Duration, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	wait = nearRetry
	if h.running == healWorkers {
		return nil, wait, nil
	}
	b = &batch{core: h.core, view: h.view()}
	now, looked := time.Now(), 0
	err = h.store.View(func(tx *store.Tx) error {
		var failure error
		err := tx.Tasks(func(task store.Task) bool {
			retry := task.Attempts > 0
			// A task due later than any pause dates from a clock that was wrong.
			if until := task.Due.Sub(now); until > 0 && until <= 2*farRetry {
				wait = min(wait, until)
				return false
			}
			if looked++; looked > queueLookahead && len(b.patients) > 0 {
				return false
			}
			if h.claimed[task.ID] || retry && h.retrying == healWorkers-1 || len(b.patients) > 0 && retry != b.retry {
				return true
			}
			if h.uploads[task.ID] > 0 && now.Sub(task.Due) < uploadGrace {
				return true
			}
			b.retry = retry
			var room bool
			room, failure = b.add(tx, task)
			return room && failure == nil
		})
		return errors.Join(err, failure)
	})
	if err != nil || len(b.patients) == 0 {
		return nil, wait, err
	}
	h.mark(b, 1)
	return b, 0, nil
}

// mark counts a batch in (1) or out (-1).
func (h *healer) mark(b *batch, delta int) {
	h.running += delta
	if b.retry {
		h.retrying += delta
	}
	for _, p := range b.patients {
		if delta > 0 {
			h.claimed[p.task.ID] = true
		} else {
			delete(h.claimed, p.task.ID)
		}
	}
}

func (h *healer) work(ctx context.Context, b *batch) {
	b.heal(ctx)
	if ctx.Err() == nil {
		if err := h.settle(b); err != nil {
			log.Warnf("cannot update the healing queue: %v", err)
			pause(ctx, nearRetry)
		}
	}
	h.mu.Lock()
	h.mark(b, -1)
	close(h.batchEnded)
	h.batchEnded = make(chan struct{})
	h.mu.Unlock()
	h.wake.send()
	h.handover.wake.send()
}

// settle ends the tasks of the blobs that are whole now, and puts the rest off.
// It goes by the store and not by the batch's own account, since damage, an
// upload or an epoch change may have come between.
func (h *healer) settle(b *batch) error {
	healed := int64(0)
	err := h.custodian.update(func(d decision) error {
		for _, p := range b.patients {
			blob, err := readBlob(d.tx, p.task.ID, d.Epoch)
			if err != nil {
				return err
			}
			if disputed := blob.Disproved && blob.CertifiedEpoch() != 0; disputed || d.Owes(blob.Blob, d.Owned.ShardSet) {
				err = d.tx.PutTask(p.next(b.view))
			} else if err = d.tx.DeleteTask(p.task.ID); p.owed {
				healed++
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		h.stats.healedBlobs.Add(healed)
	}
	return err
}

// next returns the task that follows a failed attempt.
func (p *patient) next(v *view) store.Task {
	task := custody.Failed(p.task, shortfall(p.err, v), v.state)
	longest := nearRetry
	if task.Attempts > nearAttempts {
		longest = farRetry
	}
	wait := min(firstRetry<<min(p.task.Attempts, 16), longest)
	task.Due = time.Now().Add(wait + rand.N(wait/2))

	if task.Lost && !p.task.Lost {
		log.Errorf("blob %s cannot be read from the nodes that answer: %v. This node keeps what it has of it, and goes on trying. "+
			"Bring back the nodes or disks that are away, or store the file again with --force", task.ID, p.err)
	} else if task.Attempts == warnAttempt && !task.Lost && p.err != nil {
		log.Warnf("cannot heal blob %s yet, and will keep trying: %v", task.ID, p.err)
	}
	return task
}

// shortfall says how far an attempt that failed with err was from reading its blob.
func shortfall(err error, v *view) custody.Shortfall {
	s := custody.Shortfall{Blocked: errors.Is(err, protocols.Blocked)}
	// Symbols take twice as many shards as a read does, so too few of them prove nothing.
	if short := new(gather.Shortage); errors.As(err, &short) && short.What != "symbols" {
		s.Reached, s.Needed, s.Silent = short.Answered, short.Needed, short.Unheard
		for id, shards := range short.Silent {
			if v.isRetired(id) {
				s.Retired += shards
			}
		}
	}
	return s
}

// retrySoon shortens the pause of a blob that could not be read, now that a node
// has said that it holds some of it.
func (h *healer) retrySoon(id codec.BlobID) {
	task, queued, err := h.task(id)
	if err == nil && queued && task.Unreadable && time.Until(task.Due) > hintedRetry {
		task.Due = time.Now().Add(hintedRetry)
		err = h.store.Update(func(tx *store.Tx) error { return tx.PutTask(task) })
		h.wake.send()
	}
	if err != nil {
		log.Debugf("retry %s: %v", id, err)
	}
}

func (h *healer) task(id codec.BlobID) (task store.Task, queued bool, err error) {
	err = h.store.View(func(tx *store.Tx) (err error) {
		task, queued, err = tx.Task(id)
		return err
	})
	return task, queued, err
}

// awaitFirstAttempt waits until a blob is healed, or healing it has failed once.
func (h *healer) awaitFirstAttempt(ctx context.Context, id codec.BlobID) {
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

// uploadStarted keeps the healer from fetching what a writer is sending.
func (h *healer) uploadStarted(id codec.BlobID) (ended func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.uploads[id]++
	return func() {
		h.mu.Lock()
		if h.uploads[id]--; h.uploads[id] == 0 {
			delete(h.uploads, id)
		}
		h.mu.Unlock()
		// If the certification overtook this upload, the blob has a task to clear.
		h.hasten(chain.Confirmation{BlobID: id})
	}
}

// hasten acts on a certificate. If the queue is full, the chain tells the same.
func (h *healer) hasten(c chain.Confirmation) {
	select {
	case h.certificates <- c.BlobID:
	default:
	}
}

// serveCertificates catches up with the chain for blobs that the node lacks,
// and brings their tasks forward.
func (h *healer) serveCertificates(ctx context.Context) {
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

func (h *healer) bringForward(ctx context.Context, id codec.BlobID) error {
	b, err := h.blob(id)
	if err == nil && b.CertifiedEpoch() == 0 && !b.Complete(h.view().owned) {
		err = h.follower.catchUp(ctx, time.Now())
	}
	if err != nil {
		return err
	}
	task, queued, err := h.task(id)
	// A blob that has failed keeps its pause, or replayed certificates would undo it.
	if err == nil && queued && task.Attempts == 0 && time.Until(task.Due) > 0 {
		err = h.store.Update(func(tx *store.Tx) error { return tx.PutTask(store.Task{ID: id, Due: time.Now()}) })
	}
	if queued {
		h.wake.send()
	}
	return err
}
