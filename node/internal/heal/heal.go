// Package heal gets whatever a node lacks of the certified blobs: those that it
// missed, lost to damage, or owes for shards that it has gained. Start with
// [Healer], which takes batches from the store's queue (claim.go), and then batch.go, which
// heals one batch. [Handover] tells the chain when the gained shards are here.
package heal

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/ingest"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

var log = logging.Logger("walrus/node")

const (
	// healWorkers batches run at once. Blobs that have failed before share no batch
	// with new blobs and never take the last worker, so they cannot hold new blobs up.
	healWorkers = 3
	// A batch has up to batchBlobs blobs and batchBytes missing bytes, or one blob.
	batchBlobs, batchBytes = 128, 64 << 20

	// The pause after a failure doubles from firstRetry. It is at most nearRetry for the
	// first nearAttempts, when nodes are likely to come back, and at most farRetry after
	// that. Jitter adds up to half.
	firstRetry, nearRetry, farRetry = 500 * time.Millisecond, 30 * time.Second, 15 * time.Minute
	nearAttempts                    = 30
	// hintedRetry is the pause once a node has said that it holds some of the blob.
	hintedRetry = 2 * time.Second
	// warnAttempt is the number of failed attempts at which a warning is logged.
	warnAttempt = 8

	// uploadGrace is how long an upload under way keeps its blob from being healed.
	uploadGrace = 30 * time.Second
	// certificateQueue bounds the gossiped certificates that wait to be acted on.
	certificateQueue = 1024
)

// Config is what a Healer needs.
type Config struct {
	Custodian custodian.Custodian
	Follower  *follow.Follower
	Gatherer  *gather.Gatherer
	Writer    *ingest.Writer
	Codec     codec.Options
	// Raise takes the proof that a blob is badly encoded to the committee.
	Raise func(context.Context, *codec.Metadata, *codec.InconsistencyProof)
	// Wake makes the Healer look at the queue. Whoever queues a blob sends it.
	Wake  wait.Wakeup
	Stats *Stats
}

// Stats counts the blobs made whole, the bytes stored for them, and the blobs decoded on the way.
type Stats struct{ Blobs, Bytes, Decoded atomic.Int64 }

// Healer works through the store's queue of blobs that lack something.
type Healer struct {
	config       Config
	certificates chan codec.BlobID
	// progressed tells the Handover that a batch has ended.
	progressed wait.Wakeup
	// firstNew is a time before which only blobs that have failed are due. Only claim uses it.
	firstNew time.Time

	mu sync.Mutex // guards all below
	// claimed has the blobs of the running batches.
	claimed map[codec.BlobID]bool
	// running counts those batches, and retrying the ones whose blobs have failed before.
	running, retrying int
	// uploads counts, for each blob, the uploads under way.
	uploads map[codec.BlobID]int
	// batchEnded is closed, and replaced, when a batch ends.
	batchEnded chan struct{}
}

// New returns a Healer that does nothing until Run.
func New(config Config) *Healer {
	return &Healer{
		config: config, certificates: make(chan codec.BlobID, certificateQueue), progressed: wait.NewWakeup(),
		claimed: map[codec.BlobID]bool{}, uploads: map[codec.BlobID]int{}, batchEnded: make(chan struct{}),
	}
}

// Run heals until ctx ends.
func (h *Healer) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { h.serveCertificates(ctx) })
	if !h.config.Follower.AwaitFirstCatchUp(ctx) {
		return
	}
	failing := wait.Retry{Problem: "cannot read the healing queue"}
	for ctx.Err() == nil {
		b, rest, err := h.claim()
		if err != nil {
			rest = failing.Failed(ctx, err)
		} else if b != nil {
			workers.Go(func() { h.work(ctx, b) })
			continue
		}
		select {
		case <-h.config.Wake:
		case <-h.config.Custodian.Store.Damage():
		case <-time.After(rest):
		case <-ctx.Done():
		}
	}
}

// mark counts a batch in (1) or out (-1).
func (h *Healer) mark(b *batch, delta int) {
	h.running += delta
	if b.retry {
		h.retrying += delta
	}
	for _, a := range b.attempts {
		if delta > 0 {
			h.claimed[a.task.ID] = true
		} else {
			delete(h.claimed, a.task.ID)
		}
	}
}

func (h *Healer) work(ctx context.Context, b *batch) {
	b.heal(ctx)
	if ctx.Err() == nil {
		if err := h.updateTasks(b); err != nil {
			log.Warnf("cannot update the healing queue: %v", err)
			wait.Pause(ctx, nearRetry)
		}
	}
	h.mu.Lock()
	h.mark(b, -1)
	close(h.batchEnded)
	h.batchEnded = make(chan struct{})
	h.mu.Unlock()
	h.config.Wake.Send()
	h.progressed.Send()
}

// updateTasks ends the tasks of the blobs that are whole now, and schedules the rest again.
// It reads each blob from the store, because damage, an upload or an epoch change
// may have altered it while the batch ran.
func (h *Healer) updateTasks(b *batch) error {
	healed := int64(0)
	err := h.config.Custodian.Update(func(d custodian.Decision) error {
		for _, a := range b.attempts {
			blob, err := custody.ReadBlob(d.Tx, a.task.ID, d.Epoch)
			if err != nil {
				return err
			}
			d.NoteFound(blob)
			if disputed := blob.Disproved && blob.CertifiedEpoch() != 0; disputed || d.Owes(blob, d.Owned.ShardSet) {
				err = d.Tx.PutTask(a.next(b.view))
			} else if err = d.Tx.DeleteTask(a.task.ID); a.owed {
				healed++
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		h.config.Stats.Blobs.Add(healed)
	}
	return err
}

// next returns the task that follows a failed attempt.
func (a *attempt) next(v *follow.View) store.Task {
	task := custody.Failed(a.task, shortfall(a.err, v), v.State)
	longest := nearRetry
	if task.Attempts > nearAttempts {
		longest = farRetry
	}
	rest := min(firstRetry<<min(a.task.Attempts, 16), longest)
	task.Due = time.Now().Add(rest + rand.N(rest/2))

	if task.Lost && !a.task.Lost {
		log.Errorf("blob %s cannot be read from the nodes that answer: %v. This node keeps what it has of it, and goes on trying. "+
			"Bring back the nodes or disks that are away, or store the file again with --force", task.ID, a.err)
	} else if task.Attempts == warnAttempt && !task.Lost && a.err != nil {
		log.Warnf("cannot heal blob %s yet, and will keep trying: %v", task.ID, a.err)
	}
	return task
}

// shortfall says how far an attempt that failed with err was from reading its blob.
func shortfall(err error, v *follow.View) custody.Shortfall {
	s := custody.Shortfall{Blocked: errors.Is(err, protocols.Blocked)}
	// Recovery needs symbols from twice as many shards as a read needs slivers, so a
	// shortage of symbols does not show that the blob is unreadable.
	if short := new(gather.Shortage); errors.As(err, &short) && short.What != gather.Symbols {
		s.Reached, s.Needed, s.Silent = short.Answered, short.Needed, short.Unanswered
		s.SomeBlock = errors.Is(errors.Join(short.Causes.Errors()...), protocols.Blocked)
		for id, shards := range short.Silent {
			if v.IsRetired(id) {
				s.Retired += shards
			}
		}
	}
	return s
}
