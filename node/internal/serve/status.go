package serve

import (
	"context"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

func (s *service) Status(ctx context.Context, from protocols.Caller, id codec.BlobID) (protocols.BlobStatus, error) {
	return s.status(ctx, from, id, func(refs []store.Ref) []store.Ref { return refs })
}

// status sums up the live registrations as arrange returns them. Of those that end together, the first counts.
func (s *service) status(ctx context.Context, from protocols.Caller, id codec.BlobID, arrange func([]store.Ref) []store.Ref) (protocols.BlobStatus, error) {
	behind := s.Follower.CatchUp(ctx, from.Arrived)
	b, err := s.Follower.Blob(id)
	if err != nil {
		return protocols.BlobStatus{}, err
	}
	// While the chain is out of reach, the node still reports the registrations that it
	// knows. It does not report "no such blob", since the blob may be newer than its view.
	if behind != nil && b.Invalid == nil && len(b.Live) == 0 {
		return protocols.BlobStatus{}, chainUnavailable(behind)
	}
	v := s.Follower.View()
	b.Live = arrange(b.Live)
	return statusOf(b, v.Epoch+chain.Epoch(v.State.MaxEpochsAhead)), nil
}

// statusOf shows a kept registration as ending at keptEnd, as the ledger does.
func statusOf(b custody.Blob, keptEnd chain.Epoch) protocols.BlobStatus {
	if b.Invalid != nil {
		return protocols.BlobStatus{Invalid: true, Event: chainEvent(*b.Invalid)}
	}
	var s protocols.BlobStatus
	for _, ref := range b.Live {
		end, epoch := chain.Epoch(ref.End), chain.Epoch(ref.CertifiedEpoch)
		if ref.End == custody.KeptEnd {
			end = keptEnd
		}
		certified := epoch != 0
		s.Size = b.Size
		if certified {
			s.End = max(s.End, end)
			if s.CertifiedEpoch == 0 || epoch < s.CertifiedEpoch {
				s.CertifiedEpoch = epoch
			}
		}
		switch {
		case ref.Deletable && certified:
			s.Deletable, s.DeletableCertified = s.Deletable+1, s.DeletableCertified+1
		case ref.Deletable:
			s.Deletable++
		case certified && !s.PermanentCertified, certified == s.PermanentCertified && end > s.PermanentEnd:
			s.PermanentEnd, s.PermanentCertified, s.Event = end, certified, chainEvent(ref.Event)
		}
	}
	return s
}

func chainEvent(e store.EventID) chain.EventID {
	return chain.EventID{Transaction: e.Transaction, Sequence: e.Sequence}
}
