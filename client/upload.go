package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// Once a quorum has confirmed, the other members get half the time that this took, within these
	// bounds. A member that is still not done gets its slivers by healing.
	minGrace, maxGrace = 500 * time.Millisecond, 10 * time.Second

	// putAttempts bounds the tries on a busy member. A stream that breaks while slivers flow is retried
	// only after the first try. Each try sends only what the member still lacks.
	putAttempts = 6
	putPause    = 250 * time.Millisecond

	announceTimeout = 2 * time.Second
)

// upload is the sending of one blob to one committee.
type upload struct {
	*write
	committee    *chain.Committee
	confirmation chain.Confirmation
	// receiving is true, by member index, while a member that has asked for its slivers has not failed.
	receiving []atomic.Bool
	// sent is, by member index, the bytes that a member had already or has been sent. total is their sum.
	sent  []atomic.Int64
	total atomic.Int64
}

// dialMembers begins to dial the members, which may take a hole punch, so that this overlaps with the encoding.
func (c *Client) dialMembers(committee *chain.Committee) {
	for _, member := range committee.Members {
		c.network.Prepare(member)
	}
}

func (w *write) newUpload(state *chain.State) *upload {
	members := len(state.Current.Members)
	u := &upload{
		write: w, committee: state.Current, confirmation: chain.Confirmation{Epoch: state.Epoch, BlobID: w.result.ID},
		receiving: make([]atomic.Bool, members), sent: make([]atomic.Int64, members),
	}
	if w.result.Object.Deletable {
		u.confirmation.Object = w.result.Object.ID
	}
	return u
}

// resend gives a certified blob to the members that say they lack it, unless a quorum holds it.
// The user may delete the original on hearing that it is stored, so resend fails if a member
// cannot take it and the others hold too little to read it.
func (w *write) resend(ctx context.Context, state *chain.State) error {
	u, held, failure := w.newUpload(state), 0, error(nil)
	for answer := range gather.Poll(ctx, u.committee, func(ctx context.Context, i int, member chain.Member) (lacked bool, err error) {
		asking, cancel := context.WithTimeout(ctx, statusTimeout)
		defer cancel()
		if _, err = u.network.Member(member).Confirm(asking, u.confirmation); !errors.Is(err, protocols.NotHeld) {
			return false, err
		}
		signature, err := u.put(ctx, i, member)
		if err == nil && !member.Key.Verify(u.confirmation.Bytes(), signature) {
			err = errWrongSignature
		}
		return true, err
	}) {
		if answer.Err == nil {
			held += u.committee.Members[answer.Member].Shards.Len()
		} else if answer.Value {
			failure = answer.Err
		}
		if held >= chain.Quorum(state.Shards) {
			break
		}
	}
	if failure != nil && held < codec.SliversNeeded(state.Shards, codec.Primary) {
		return fmt.Errorf("the blob is certified, but its members have lost it and cannot take it again; keep the original: %w", failure)
	}
	return nil
}

// collect gets confirmations from a quorum, and calls certify with them while the other members go on.
func (u *upload) collect(ctx context.Context, certify func(chain.Certificate) error) error {
	started := time.Now()
	polling := gather.StartPoll(ctx, u.committee, u.put)
	defer polling.Stop()
	certificate, signatures, err := u.awaitQuorum(ctx, polling.Answers)
	if err != nil {
		return err
	}
	grace := time.After(min(max(time.Since(started)/2, minGrace), maxGrace))

	if err := certify(certificate); err != nil {
		return err
	}
	for waiting := true; waiting; {
		select {
		case _, waiting = <-polling.Answers:
		case <-grace:
			waiting = false
		}
	}
	polling.Stop()
	u.announce(ctx, certificate, signatures)
	return nil
}

// put sends one member the slivers that it lacks, and returns its confirmation, which the caller verifies.
func (u *upload) put(ctx context.Context, memberIndex int, member chain.Member) (chain.Signature, error) {
	for attempt := 1; ; attempt++ {
		signature, err := u.network.Member(member).Put(ctx, u.confirmation, u.meta, func(wanted protocols.Wanted, w io.Writer) error {
			return u.send(memberIndex, wanted, w)
		})
		if err == nil {
			u.addProgress(memberIndex, u.sliverBytes(member.Shards)-u.sent[memberIndex].Load())
			return signature, nil
		}
		broke := u.receiving[memberIndex].Swap(false) && !errors.As(err, new(*protocols.Refusal)) && !errors.As(err, new(sourceError))
		if attempt == putAttempts || !errors.Is(err, protocols.Busy) && (!broke || attempt > 1) {
			return signature, err
		}
		pause := putPause << attempt
		if member.PeerID == "" {
			pause *= 2 // production's nodes expect a second at least
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return signature, err
		}
	}
}

// sourceError is a failure to read what is being stored. No node is at fault.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

func (u *upload) send(memberIndex int, wanted protocols.Wanted, w io.Writer) error {
	meta, owned := u.meta, u.committee.Members[memberIndex].Shards
	if !wanted[codec.Primary].Union(wanted[codec.Secondary]).Minus(owned).Empty() {
		return errors.New("it asked for slivers of shards that are not its own")
	}
	encoded, err := u.source.encoded()
	if err != nil {
		return sourceError{err}
	}
	u.receiving[memberIndex].Store(true)
	u.addProgress(memberIndex, u.sliverBytes(owned)-wanted.Bytes(meta.Layout())-u.sent[memberIndex].Load())
	out := &meteredWriter{w: w, count: func(n int) { u.addProgress(memberIndex, int64(n)) }}
	place := codec.Place(meta.ID(), u.committee.Shards)
	for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
		if err := encoded.WriteSlivers(out, axis, place.Slivers(axis, wanted[axis])); out.err != nil {
			return out.err
		} else if err != nil {
			return sourceError{fmt.Errorf("read the blob: %w", err)}
		}
	}
	return nil
}

func (u *upload) sliverBytes(shards codec.ShardSet) int64 {
	return protocols.Wanted{shards, shards}.Bytes(u.meta.Layout())
}

func (u *upload) addProgress(memberIndex int, n int64) {
	u.sent[memberIndex].Add(n)
	layout := u.meta.Layout()
	all := int64(layout.Shards()) * int64(layout.SliverSize(codec.Primary)+layout.SliverSize(codec.Secondary))
	u.options.Progress.of(Uploading)(u.total.Add(n), all)
}

// meteredWriter counts the bytes written, and records w's error to tell it from a failure of the source.
type meteredWriter struct {
	w     io.Writer
	count func(n int)
	err   error
}

func (m *meteredWriter) Write(p []byte) (n int, err error) {
	n, m.err = m.w.Write(p)
	m.count(n)
	return n, m.err
}

// announce gives the certificate to one signer to gossip, so that members that missed the write start
// healing at once. A failure is harmless: they also learn of the blob from the chain.
func (u *upload) announce(ctx context.Context, certificate chain.Certificate, signers map[int]chain.Signature) {
	ctx, cancel := context.WithTimeout(ctx, announceTimeout)
	defer cancel()
	for memberIndex := range signers {
		err := u.network.Member(u.committee.Members[memberIndex]).Announce(ctx, certificate)
		if err == nil || ctx.Err() != nil {
			return
		}
		log.Debugf("announce %s: %v", u.result.ID, err)
	}
}
