package client

import (
	"context"
	"errors"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/gather"
)

// countingGrace is how long an upload that cannot reach a quorum goes on, so that its error counts who is up.
const countingGrace = 3 * time.Second

var errWrongSignature = errors.New("its confirmation is not signed with its key")

// tally counts the members' answers to an upload. It checks the signatures of a quorum with one
// pairing, on their sum, and one by one only if that fails.
type tally struct {
	*upload
	// signatures is by member index. unchecked has the indexes of those that may be false.
	signatures map[int]chain.Signature
	unchecked  []int
	// confirmed and failed count shards.
	confirmed, failed int
	short             *ShortageError
}

func (t *tally) sign(memberIndex int, signature chain.Signature) {
	t.signatures[memberIndex], t.unchecked = signature, append(t.unchecked, memberIndex)
	t.confirmed += t.committee.Members[memberIndex].Shards.Len()
}

func (t *tally) fail(memberIndex int, err error) {
	member := t.committee.Members[memberIndex]
	t.short.causes.Add(member, err)
	t.failed += member.Shards.Len()
}

// dropFalse counts each member whose signature is false as failed.
func (t *tally) dropFalse() {
	for _, i := range t.unchecked {
		if member := t.committee.Members[i]; !member.Key.Verify(t.confirmation.Bytes(), t.signatures[i]) {
			delete(t.signatures, i)
			t.confirmed -= member.Shards.Len()
			t.receiving[i].Store(false)
			t.fail(i, errWrongSignature)
		}
	}
	t.unchecked = nil
}

// certificate returns a certificate that it has verified, or false while too few members have signed.
func (t *tally) certificate() (chain.Certificate, bool) {
	for t.confirmed >= t.short.Needed {
		certificate, err := t.committee.Aggregate(t.confirmation.Bytes(), t.signatures)
		if err == nil && t.committee.Verify(certificate, t.short.Needed) == nil {
			return certificate, true
		}
		if len(t.unchecked) == 0 {
			break
		}
		t.dropFalse()
	}
	return chain.Certificate{}, false
}

// awaitQuorum returns a certificate, and the signatures in it by member index.
func (u *upload) awaitQuorum(ctx context.Context, answers <-chan gather.Answer[chain.Signature]) (chain.Certificate, map[int]chain.Signature, error) {
	t := &tally{
		upload: u, signatures: map[int]chain.Signature{},
		short: &ShortageError{What: "confirmations", Needed: chain.Quorum(u.committee.Shards)},
	}
	var giveUp <-chan time.Time
	for {
		var answer gather.Answer[chain.Signature]
		open := false
		select {
		case answer, open = <-answers:
		case <-giveUp:
		}
		if !open {
			break
		}
		switch {
		case errors.As(answer.Err, new(sourceError)):
			return chain.Certificate{}, nil, answer.Err
		case answer.Err != nil:
			t.fail(answer.Member, answer.Err)
		default:
			t.sign(answer.Member, answer.Value)
			if certificate, ok := t.certificate(); ok {
				return certificate, t.signatures, nil
			}
		}
		if t.failed > 0 {
			t.dropFalse() // so that an upload that cannot succeed does not wait for a silent member
		}
		if u.committee.Shards-t.failed < t.short.Needed && giveUp == nil {
			giveUp = time.After(countingGrace)
		}
	}
	if ctx.Err() != nil {
		return chain.Certificate{}, nil, context.Cause(ctx)
	}
	t.dropFalse()
	for i, member := range u.committee.Members {
		if _, signed := t.signatures[i]; signed || u.receiving[i].Load() {
			t.short.Answered += member.Shards.Len()
		}
	}
	return chain.Certificate{}, nil, t.short
}
