package node

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

const (
	// While shards wait for their new owners, the pause between two reviews doubles
	// from firstReviewRest to longestReviewRest. News on chain starts it over.
	firstReviewRest, longestReviewRest = 500 * time.Millisecond, 10 * time.Minute
	// questionTimeout bounds one member's answers about a page. Those that came by then count.
	questionTimeout = 5 * time.Minute
)

// reviewer asks the new owners of shards to confirm each blob, so that the node
// can free its own copy. See custody.Review.
type reviewer struct {
	*core
	wake signal
	// stray is set when slivers were written for shards that the node has lost meanwhile.
	stray atomic.Bool
}

func newReviewer(c *core) *reviewer { return &reviewer{core: c, wake: newSignal()} }

func (r *reviewer) run(ctx context.Context) {
	if !r.follower.awaitSettled(ctx) {
		return
	}
	failing := trouble{what: "cannot check whether new owners have taken their shards"}
	var reviewed uint64
	again, rest := true, firstReviewRest
	for {
		began := time.Now()
		p, err := r.custodian.position()
		if err == nil && (r.stray.Swap(false) || again || p.Assignment != reviewed) {
			var freed bool
			if again, freed, err = r.review(ctx); freed {
				rest = firstReviewRest
			}
			reviewed = p.Assignment
		}
		var retry <-chan time.Time
		if err != nil {
			again, retry = true, time.After(max(rest, failing.note(ctx, err)))
		} else if again {
			retry = time.After(rest)
		}
		// However often news comes, reviews take no more than half of the time.
		if !pause(ctx, min(time.Since(began), longestReviewRest)) {
			return
		}
		select {
		case <-r.wake:
			rest = firstReviewRest
		case <-retry:
			rest = min(2*rest, longestReviewRest)
		case <-ctx.Done():
			return
		}
	}
}

// review makes one pass. again says that a later one may have more to do.
func (r *reviewer) review(ctx context.Context) (again, freed bool, err error) {
	if r.follower.catchUp(ctx, time.Now()) != nil {
		return true, false, nil // health already tells why
	}
	state, full := r.view().state, r.room.full()
	var review *custody.Review
	err = r.custodian.view(func(m *custody.Machine) error { review = m.BeginReview(state, full); return nil })
	if err != nil || review == nil {
		return true, false, err
	}
	// A member that fails once is left out of the remaining pages.
	failed := make([]bool, len(state.Current.Members))
	for review.More() {
		var page custody.Page
		if err := r.custodian.view(func(m *custody.Machine) (err error) { page, err = m.Ask(review); return err }); err != nil {
			return true, freed, err
		}
		answers := r.askAll(ctx, state.Current, page.Questions, failed)
		if ctx.Err() != nil {
			return true, freed, ctx.Err()
		}
		done, err := r.custodian.decide(func(m *custody.Machine) ([]custody.Action, error) { return m.Settle(review, page, answers) })
		if err != nil {
			return true, freed, err
		}
		var thinned []codec.BlobID
		for _, action := range done {
			if free, ok := action.(custody.FreeShards); ok {
				thinned = append(thinned, free.ID)
			}
		}
		if len(thinned) > 0 {
			freed = true
			r.thinMetadata(ctx, thinned)
			r.sweepSoon.send()
		}
	}
	_, err = r.custodian.decide(func(m *custody.Machine) ([]custody.Action, error) { again = m.EndReview(review); return nil, nil })
	return again, freed, err
}

func (r *reviewer) askAll(ctx context.Context, committee *chain.Committee, questions []custody.Question, failed []bool) (answers []custody.Answer) {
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
func (r *reviewer) ask(ctx context.Context, member chain.Member, q custody.Question) ([]custody.Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, questionTimeout)
	defer cancel()
	queries, answers := make([]protocols.HoldingQuery, len(q.Items)), make([]custody.Answer, len(q.Items))
	for i, item := range q.Items {
		queries[i] = protocols.HoldingQuery{ID: item.BlobID, Shards: item.Shards, Confirm: true}
		answers[i] = custody.Answer{Member: q.Member, ID: item.BlobID}
	}
	err := r.network.Member(member).Holdings(ctx, queries, func(i int, held protocols.Wanted) {
		answers[i].Shards = answers[i].Shards.Union(held[codec.Primary].Intersect(held[codec.Secondary]))
	})
	// A member of the first release is asked for its ordinary confirmation. That
	// names an epoch and no shards, so it proves nothing where histories differ.
	if !errors.Is(err, protocols.Malformed) || r.ledgerFork() != nil {
		return answers, err
	}
	for i, item := range q.Items {
		signature, err := r.network.Member(member).Confirm(ctx, item.Confirmation)
		if err != nil && !errors.As(err, new(*protocols.Refusal)) {
			return answers, err
		}
		if err == nil && member.Key.Verify(item.Bytes(), signature) {
			answers[i].Shards = item.Shards
		}
	}
	return answers, nil
}

// thinMetadata replaces whole metadata by the shares of the shards that are left,
// now that those are smaller. It only saves space, so a failure is left at that.
func (r *reviewer) thinMetadata(ctx context.Context, ids []codec.BlobID) {
	out := &outbox{core: r.core, ctx: ctx}
	for _, id := range ids {
		old, err := r.store.Metadata(id)
		if err != nil {
			continue
		}
		if covered, err := codec.PartShards(old, r.shards); err != nil || covered.Len() < r.shards {
			continue
		}
		builder := codec.NewMetadataBuilder(id, r.shards)
		b, err := r.blob(id)
		if _, addErr := builder.Add(old); addErr != nil || err != nil || builder.Metadata() == nil {
			continue
		}
		if part := metadataPart(builder.Metadata(), r.view().owned, b); len(part) < len(old)/2 {
			if out.add(store.Write{ID: id, Metadata: part}) != nil {
				return
			}
		}
	}
	_ = out.flush()
}
