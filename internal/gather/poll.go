package gather

import (
	"context"
	"errors"
	"iter"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// maxFanOut bounds the members that Poll calls at once. It is above the size of
// any Walrus committee, so that silent members cannot crowd out the others.
const maxFanOut = 256

// Answer is one member's result.
type Answer[T any] struct {
	// Member is the member's index in the committee.
	Member int
	Value  T
	Err    error
}

// Polling is a call to every member of a committee.
type Polling[T any] struct {
	// Answers has one answer for each member, and is closed after the last.
	Answers <-chan Answer[T]
	cancel  context.CancelFunc
}

// StartPoll calls every member. The caller must call Stop.
func StartPoll[T any](ctx context.Context, committee *chain.Committee, call func(context.Context, int, chain.Member) (T, error)) Polling[T] {
	ctx, cancel := context.WithCancel(ctx)
	answers := make(chan Answer[T], len(committee.Members))
	go func() {
		defer close(answers)
		var calls sync.WaitGroup
		defer calls.Wait()
		slots := make(chan struct{}, maxFanOut)
		for i, m := range committee.Members {
			slots <- struct{}{}
			calls.Go(func() {
				defer func() { <-slots }()
				value, err := call(ctx, i, m)
				answers <- Answer[T]{i, value, err}
			})
		}
	}()
	return Polling[T]{answers, cancel}
}

// Stop cancels the calls that are left and waits for them to end.
func (p Polling[T]) Stop() {
	p.cancel()
	for range p.Answers {
	}
}

// Poll calls every member and yields the answers as they come. Leaving the loop
// cancels the calls that are left.
func Poll[T any](ctx context.Context, committee *chain.Committee, call func(context.Context, int, chain.Member) (T, error)) iter.Seq[Answer[T]] {
	return func(yield func(Answer[T]) bool) {
		polling := StartPoll(ctx, committee, call)
		defer polling.Stop()
		for answer := range polling.Answers {
			if !yield(answer) {
				return
			}
		}
	}
}

// reportTimeout bounds the handing out of a proof.
const reportTimeout = 30 * time.Second

// Report hands an inconsistency proof to the committee until members of
// one-honest weight have attested. It returns their checked signatures, by member index.
func (g *Gatherer) Report(ctx context.Context, committee *chain.Committee, meta *codec.Metadata, proof *codec.InconsistencyProof) map[int]chain.Signature {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	message := chain.Attestation{Epoch: committee.Epoch, BlobID: meta.ID()}.Bytes()
	signatures, weight := map[int]chain.Signature{}, 0
	for answer := range Poll(ctx, committee, func(ctx context.Context, _ int, m chain.Member) (chain.Signature, error) {
		attestation, err := g.network.Member(m).Disprove(ctx, meta, proof)
		if err == nil && !m.Key.Verify(message, attestation.Signature) {
			err = errors.New("its attestation does not verify for this epoch")
		}
		return attestation.Signature, err
	}) {
		member := committee.Members[answer.Member]
		if answer.Err != nil {
			log.Debugf("proof against %s to %s: %v", meta.ID(), nameOf(member), answer.Err)
			continue
		}
		signatures[answer.Member] = answer.Value
		if weight += member.Shards.Len(); weight >= chain.OneHonest(committee.Shards) {
			break
		}
	}
	return signatures
}
