package chaintest

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

func everyShardHasOneOwner(s *suite) {
	state := s.state()
	equal(s, "the committee's epoch", state.Current.Epoch, state.Epoch)
	equal(s, "the committee's shards", state.Current.Shards, state.Shards)
	equal(s, "members", len(state.Current.Members), len(s.Nodes))
	equal(s, "changing", state.Changing, false)
	var all codec.ShardSet
	for i, member := range state.Current.Members {
		if member.Shards.Empty() || !all.Intersect(member.Shards).Empty() {
			s.Errorf("member %d has shards %v, and those before it %v", i, member.Shards, all)
		}
		if i > 0 && bytes.Compare(state.Current.Members[i-1].ID[:], member.ID[:]) >= 0 {
			s.Errorf("member %d is out of order", i)
		}
		all = all.Union(member.Shards)
	}
	equal(s, "all shards", all, codec.ShardRange(0, state.Shards))
	followed, err := s.Follower.State(s.ctx)
	s.ok(err)
	if state.Network == (chain.NetworkID{}) || followed.Network != state.Network {
		s.Errorf("the reader is on network %s, and the follower on %s", state.Network, followed.Network)
	}
}

func eventsResume(s *suite) {
	start := s.cursor
	s.store(1, true)
	first, middle := s.newEvents(), s.cursor
	s.store(1, false)
	second := s.newEvents()
	equal(s, "number of events", len(first)+len(second), 4)
	again, _ := s.between(start, s.cursor)
	equal(s, "events from the start", again, slices.Concat(first, second))
	again, _ = s.between(middle, s.cursor)
	equal(s, "events from the middle", again, second)

	ctx, cancel := context.WithTimeout(s.ctx, 50*time.Millisecond)
	defer cancel()
	batch, _ := s.Follower.Events(ctx, s.cursor)
	if slices.ContainsFunc(batch.Events, func(e chain.Event) bool { return e.Body != chain.StateChanged{} }) {
		s.Errorf("events beyond the head: %+v", batch.Events)
	}
}

func oneHonestInvalidates(s *suite) {
	state, blob, operator := s.state(), s.store(1, false), s.Nodes[0].Operator
	s.newEvents()
	weight, msg := chain.OneHonest(state.Shards), chain.Attestation{Epoch: state.Epoch, BlobID: blob.BlobID}.Bytes()
	early := chain.Attestation{Epoch: state.Epoch + 1, BlobID: blob.BlobID}.Bytes()
	s.refused("one signer", operator.Invalidate(s.ctx, s.sign(msg, 1)), chain.ErrUnderweight)
	s.refused("a confirmation", operator.Invalidate(s.ctx, s.confirm(blob)), chain.ErrBadCertificate)
	s.refused("another epoch", operator.Invalidate(s.ctx, s.sign(early, 1)), chain.ErrWrongEpoch)
	s.ok(operator.Invalidate(s.ctx, s.sign(msg, weight)))
	equal(s, "events", bodies(s.newEvents()), []chain.EventBody{chain.BlobInvalid{BlobID: blob.BlobID}})
}

func bodies(events []chain.Event) (all []chain.EventBody) {
	for _, event := range events {
		all = append(all, event.Body)
	}
	return all
}

func (s *suite) awaitState(epoch chain.Epoch, changing bool) *chain.State {
	s.Helper()
	Eventually(s, func() error {
		if state := s.state(); state.Epoch != epoch || state.Changing != changing {
			return fmt.Errorf("epoch %d, changing %v; want %d, %v", state.Epoch, state.Changing, epoch, changing)
		}
		return nil
	})
	return s.state()
}

func (s *suite) nextEpoch() {
	s.Helper()
	epoch := s.state().Epoch + 1
	s.ok(s.StartChange(s.ctx))
	for _, node := range s.Nodes {
		s.ok(node.Operator.SyncDone(s.ctx, epoch))
	}
	s.awaitState(epoch, false)
}

func epochChange(s *suite) {
	epoch := s.state().Epoch + 1
	s.ok(s.StartChange(s.ctx))
	events := s.newEvents()
	equal(s, "events", bodies(events), []chain.EventBody{chain.EpochParametersSelected{}, chain.EpochChangeStart{}})
	equal(s, "their epochs", []chain.Epoch{events[0].Epoch, events[1].Epoch}, []chain.Epoch{epoch, epoch})
	state := s.awaitState(epoch, true)
	if state.Previous == nil || state.Previous.Epoch != epoch-1 || state.Current.Epoch != epoch || state.Next != nil {
		s.Fatalf("committees in epoch %d: %+v, %+v, %+v", epoch, state.Previous, state.Current, state.Next)
	}
	s.store(1, false) // writes go on during a change
	s.newEvents()
	s.refused("a signal for the old epoch", s.Nodes[0].Operator.SyncDone(s.ctx, epoch-1), chain.ErrWrongEpoch)

	short := chain.Quorum(state.Shards)
	for _, node := range s.Nodes {
		i := slices.IndexFunc(state.Current.Members, func(m chain.Member) bool { return m.Key == node.Key.Public() })
		shards := state.Current.Members[i].Shards
		var want []chain.EventBody
		if short > 0 && short <= shards.Len() {
			want = append(want, chain.EpochChangeDone{})
		}
		short -= shards.Len()
		s.ok(node.Operator.SyncDone(s.ctx, epoch))
		s.ok(node.Operator.SyncDone(s.ctx, epoch)) // counts once
		equal(s, "events of a signal", bodies(s.newEvents()), append(want, chain.ShardsReceived{Shards: shards}))
		s.awaitState(epoch, short > 0)
	}
}

func certificatesExpire(s *suite) {
	first, certified := s.state().Epoch, s.store(2, false)
	blob := s.register(Registration(1, 2, false))
	old, light := s.confirm(blob), s.sign(Confirmation(first, blob), 1)
	s.nextEpoch()
	s.refused("last epoch's certificate", errOf(s.Owner.Certify(s.ctx, blob.ID, old)), chain.ErrWrongEpoch)
	s.refused("one that is underweight too", errOf(s.Owner.Certify(s.ctx, blob.ID, light)), chain.ErrWrongEpoch)
	blob, _, err := s.Owner.Certify(s.ctx, blob.ID, s.confirm(blob))
	s.ok(err)
	equal(s, "epochs", []chain.Epoch{blob.RegisteredEpoch, blob.CertifiedEpoch}, []chain.Epoch{first, first + 1})

	s.newEvents()
	_, receipt, err := s.Owner.Extend(s.ctx, certified.ID, 1)
	s.ok(err)
	s.expect(receipt, first, chain.BlobCertified{BlobID: certified.BlobID, Object: certified.ID, End: first + 3, Extension: true})
}

func blobsExpire(s *suite) {
	blob, pending := s.store(1, true), s.register(Registration(1, 1, false))
	storage, _, err := s.Owner.Reserve(s.ctx, s.encodedSize(1), 1)
	s.ok(err)
	s.nextEpoch()
	r := Registration(1, 0, false)
	r.Storage = storage.ID
	s.refused("extend", errOf(s.Owner.Extend(s.ctx, blob.ID, 1)), chain.ErrExpired)
	s.refused("delete", errOf(s.Owner.Delete(s.ctx, blob.ID)), chain.ErrExpired)
	s.refused("certify", errOf(s.Owner.Certify(s.ctx, pending.ID, s.confirm(pending))), chain.ErrExpired)
	s.refused("register", errOf(s.Owner.Register(s.ctx, r)), chain.ErrExpired)
	s.holds(s.Owner, blob, blob)
}

func snapshot(s *suite) {
	snapshotter, ok := s.Follower.(chain.Snapshotter)
	if !ok {
		s.Skip("the follower is no Snapshotter")
	}
	expired := s.store(1, false)
	s.nextEpoch()
	state := s.state()
	live, pending, deleted, invalid := s.store(2, false), s.register(Registration(7, 1, true)), s.store(1, true), Registration(1, 1, false)
	s.ok(errOf(s.Owner.Delete(s.ctx, deleted.ID)))
	s.ok(s.Nodes[0].Operator.Invalidate(s.ctx, s.sign(chain.Attestation{Epoch: state.Epoch, BlobID: invalid.BlobID}.Bytes(), state.Shards)))
	happened := s.newEvents()

	var events []chain.Event
	cursor, err := snapshotter.Snapshot(s.ctx, func(page []chain.Event) error {
		events = append(events, page...)
		return nil
	})
	s.ok(err)
	if len(events) == 0 || events[0].Body != (chain.EpochChangeStart{}) || events[0].Epoch != state.Epoch {
		s.Fatalf("the snapshot does not begin with epoch %d: %+v", state.Epoch, events)
	}
	about := func(events []chain.Event, id codec.BlobID) (found []chain.Event) {
		for _, event := range events {
			if blobOf(event) == id {
				found = append(found, event)
			}
		}
		return found
	}
	for _, id := range []codec.BlobID{live.BlobID, pending.BlobID, invalid.BlobID} {
		equal(s, "a live blob's events", about(events, id), about(happened, id))
	}
	equal(s, "an expired blob's events", about(events, expired.BlobID), nil)
	equal(s, "a deleted blob's events", about(events, deleted.BlobID), nil)

	s.cursor = cursor
	s.register(Registration(1, 1, false))
	equal(s, "number of events after the snapshot", len(s.newEvents()), 1)
}

func blobOf(event chain.Event) codec.BlobID {
	switch body := event.Body.(type) {
	case chain.BlobRegistered:
		return body.BlobID
	case chain.BlobCertified:
		return body.BlobID
	case chain.BlobInvalid:
		return body.BlobID
	}
	return codec.BlobID{}
}
