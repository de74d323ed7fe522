package upkeep

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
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

const (
	// While shards wait for their new owners, the pause between two reviews doubles
	// from firstReviewRest to longestReviewRest. Reviewer.Wake makes it short again.
	firstReviewRest, longestReviewRest = 500 * time.Millisecond, 10 * time.Minute
	// questionTimeout bounds one member's answers about a page. Those that came by then count.
	questionTimeout = 5 * time.Minute
)

// Reviewer asks the new owners of shards to confirm each blob, so that the node
// can free its own copy. See custody.Review. Set its exported fields before Run.
type Reviewer struct {
	Custodian custodian.Custodian
	Follower  *follow.Follower
	Network   gather.Network
	Writer    *ingest.Writer
	// Wake ends the pause between two reviews. Freed is sent when a review has freed slivers.
	Wake, Freed wait.Wakeup

	requested atomic.Bool
}

// Request asks for a review even though the node's shards have not changed.
func (r *Reviewer) Request() {
	r.requested.Store(true)
	r.Wake.Send()
}

// Run reviews whenever there may be something to free, until ctx ends.
func (r *Reviewer) Run(ctx context.Context) {
	if !r.Follower.AwaitFirstCatchUp(ctx) {
		return
	}
	failing := wait.Retry{Problem: "cannot check whether new owners have taken their shards"}
	var reviewed uint64
	again, rest := true, firstReviewRest
	for {
		began := time.Now()
		p, err := r.Custodian.Position()
		if err == nil && (r.requested.Swap(false) || again || p.Assignment != reviewed && p.ReviewDue()) {
			var freed bool
			if again, freed, err = r.Review(ctx); freed {
				rest = firstReviewRest
			}
			reviewed = p.Assignment
		}
		var retry <-chan time.Time
		if err != nil {
			again, retry = true, time.After(max(rest, failing.Failed(ctx, err)))
		} else if again {
			retry = time.After(rest)
		}
		// However often the reviewer is woken, reviews take no more than half of the time.
		if !wait.Pause(ctx, min(time.Since(began), longestReviewRest)) {
			return
		}
		select {
		case <-r.Wake:
			rest = firstReviewRest
		case <-retry:
			rest = min(2*rest, longestReviewRest)
		case <-ctx.Done():
			return
		}
	}
}

// Review makes one pass over all blobs. again says that a later one may have more to do.
func (r *Reviewer) Review(ctx context.Context) (again, freed bool, err error) {
	if r.Follower.CatchUp(ctx, time.Now()) != nil {
		return true, false, nil // the health report already says why
	}
	state, full := r.Follower.View().State, r.Writer.Full()
	var review *custody.Review
	err = r.Custodian.View(func(m *custody.Machine) error { review = m.BeginReview(state, full); return nil })
	if err != nil || review == nil {
		return true, false, err
	}
	// A member that fails once is left out of the remaining pages.
	failed := make([]bool, len(state.Current.Members))
	for review.More() {
		var page custody.Page
		if err := r.Custodian.View(func(m *custody.Machine) (err error) { page, err = m.Ask(review); return err }); err != nil {
			return true, freed, err
		}
		answers := r.askAll(ctx, state.Current, page.Questions, failed)
		if ctx.Err() != nil {
			return true, freed, ctx.Err()
		}
		done, err := r.Custodian.Decide(func(m *custody.Machine) ([]custody.Action, error) { return m.ApplyAnswers(review, page, answers) })
		if err != nil {
			return true, freed, err
		}
		var freedFrom []codec.BlobID
		for _, action := range done {
			if free, ok := action.(custody.FreeShards); ok {
				freedFrom = append(freedFrom, free.ID)
			}
		}
		if len(freedFrom) > 0 {
			freed = true
			r.shrinkMetadata(ctx, freedFrom)
			r.Freed.Send()
		}
	}
	_, err = r.Custodian.Decide(func(m *custody.Machine) ([]custody.Action, error) { again = m.EndReview(review); return nil, nil })
	return again, freed, err
}

func (r *Reviewer) askAll(ctx context.Context, committee *chain.Committee, questions []custody.Question, failed []bool) (answers []custody.Answer) {
	asked := map[int]custody.Question{}
	for _, q := range questions {
		if !failed[q.Member] {
			asked[q.Member] = q
		}
	}
	if len(asked) == 0 {
		return nil
	}
	for result := range gather.Poll(ctx, committee, func(ctx context.Context, i int, member chain.Member) ([]custody.Answer, error) {
		if q, ok := asked[i]; ok {
			return r.ask(ctx, member, q)
		}
		return nil, nil
	}) {
		if answers = append(answers, result.Value...); result.Err != nil {
			log.Debugf("confirmations of %s: %v", committee.Members[result.Member].PeerID, result.Err)
			failed[result.Member] = true
		}
	}
	return answers
}

// ask returns what the member has confirmed, also if it failed after that.
func (r *Reviewer) ask(ctx context.Context, member chain.Member, q custody.Question) ([]custody.Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, questionTimeout)
	defer cancel()
	queries, answers := make([]protocols.HoldingQuery, len(q.Items)), make([]custody.Answer, len(q.Items))
	for i, item := range q.Items {
		queries[i] = protocols.HoldingQuery{ID: item.BlobID, Shards: item.Shards, Confirm: true}
		answers[i] = custody.Answer{Member: q.Member, ID: item.BlobID}
	}
	err := r.Network.Member(member).Holdings(ctx, queries, func(i int, held protocols.Wanted) {
		answers[i].Shards = answers[i].Shards.Union(held[codec.Primary].Intersect(held[codec.Secondary]))
	})
	// A member of the first release, or one that speaks only HTTPS, is asked for its ordinary confirmation. That
	// names an epoch and no shards, so it proves nothing where histories differ.
	if !errors.Is(err, protocols.Malformed) || r.Follower.Fork() != nil {
		return answers, err
	}
	for i, item := range q.Items {
		signature, err := r.Network.Member(member).Confirm(ctx, item.Confirmation)
		if err != nil && !errors.As(err, new(*protocols.Refusal)) {
			return answers, err
		}
		if err == nil && member.Key.Verify(item.Bytes(), signature) {
			answers[i].Shards = item.Shards
		}
	}
	return answers, nil
}

// shrinkMetadata replaces the whole metadata of blobs by the shares of the node's
// remaining shards, where those are much smaller. It only saves space, so it ignores failures.
func (r *Reviewer) shrinkMetadata(ctx context.Context, ids []codec.BlobID) {
	out := r.Writer.NewBuffer(ctx, new(atomic.Int64))
	for _, id := range ids {
		old, err := r.Custodian.Store.Metadata(id)
		if err != nil {
			continue
		}
		if covered, err := codec.PartShards(old, r.Custodian.Shards); err != nil || covered.Len() < r.Custodian.Shards {
			continue
		}
		builder := codec.NewMetadataBuilder(id, r.Custodian.Shards)
		b, err := r.Follower.Blob(id)
		if _, addErr := builder.Add(old); addErr != nil || err != nil || builder.Metadata() == nil {
			continue
		}
		if part := r.Writer.Part(builder.Metadata(), b.MetadataShards(r.Follower.View().Owned)); len(part) < len(old)/2 {
			if out.Add(store.Write{ID: id, Metadata: part}) != nil {
				return
			}
		}
	}
	_ = out.Flush()
}
