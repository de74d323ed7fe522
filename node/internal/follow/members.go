package follow

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/protocols"
)

// pageAttempts bounds the tries for agreement on a page. Honest members differ
// while a transaction that touches it lands between their answers.
const pageAttempts = 8

// stateLag is the wait before the state is read again, so that it does not come from a cache.
const stateLag = 3 * time.Second

// memberSnapshot is a chain.Snapshotter for a chain that has none. It believes a
// page when members of one-honest weight, all past the same cursor, give it
// alike. A page may show changes made after that cursor; applying their events
// again does no harm.
type memberSnapshot struct{ Config }

func (s memberSnapshot) Snapshot(ctx context.Context, visit func([]chain.Event) error) (chain.Cursor, error) {
	// The state is read first, so its epoch is no later than that of the head.
	// The members refuse the first page if it is earlier.
	state, err := s.Chain.State(ctx)
	if err != nil {
		return chain.Cursor{}, err
	}
	head, err := s.Chain.Head(ctx)
	if err != nil {
		return head, err
	}
	s.SetMembers(state.Peers())
	if err := visit([]chain.Event{{Epoch: state.Epoch, Body: chain.EpochChangeStart{}}}); err != nil {
		return head, err
	}
	// If no storage is reserved, no blob exists and no member need be asked. That lets
	// the first nodes of a deployment start, though none of them has state to give.
	if state.Used == 0 && wait.Pause(ctx, stateLag) {
		later, err := s.Chain.State(ctx)
		if err == nil && (later.Used != 0 || later.Epoch != state.Epoch) {
			err = errors.New("the chain moved on meanwhile")
		}
		return head, err
	}
	for q := (protocols.RecordQuery{Cursor: head, Epoch: state.Epoch}); ; {
		page, err := s.agreedPage(ctx, state.Current, q)
		if err == nil {
			err = visit(eventsOf(page))
		}
		if err != nil || len(page) < protocols.RecordsPerPage {
			return head, err
		}
		q.After = page[len(page)-1]
	}
}

func (s memberSnapshot) agreedPage(ctx context.Context, committee *chain.Committee, q protocols.RecordQuery) ([]protocols.Record, error) {
	for attempt := 1; ; attempt++ {
		short := &gather.Shortage{What: "the same blob state", Needed: chain.OneHonest(committee.Shards)}
		weights, holders := map[protocols.RecordsDigest]int{}, map[protocols.RecordsDigest][]chain.Member{}
		for answer := range gather.Poll(ctx, committee, func(ctx context.Context, _ int, m chain.Member) (protocols.RecordsDigest, error) {
			if m.PeerID == s.Custodian.Self {
				return protocols.RecordsDigest{}, errBehind
			}
			return s.Members.RecordsDigest(ctx, m.PeerID, q)
		}) {
			member, digest := committee.Members[answer.Member], answer.Value
			if answer.Err != nil {
				short.Causes.Add(member, answer.Err)
				continue
			}
			weights[digest], holders[digest] = weights[digest]+member.Shards.Len(), append(holders[digest], member)
			if short.Answered = max(short.Answered, weights[digest]); weights[digest] < short.Needed {
				continue
			}
			for _, holder := range holders[digest] {
				page, err := s.Members.Records(ctx, holder.PeerID, q, digest)
				if err == nil {
					return page, nil
				}
				short.Causes.Add(holder, err)
			}
			delete(holders, digest)
		}
		if attempt == pageAttempts || len(weights) == 0 || !wait.Pause(ctx, time.Duration(attempt)*100*time.Millisecond) {
			return nil, fmt.Errorf("copy blob state from the members: %w", short)
		}
	}
}

func eventsOf(page []protocols.Record) []chain.Event {
	var events []chain.Event
	for _, r := range page {
		add := func(body chain.EventBody) {
			events = append(events, chain.Event{ID: r.Event, Epoch: r.CertifiedEpoch, Body: body})
		}
		switch {
		case r.BlobID == codec.BlobID{}:
			add(chain.PoolEnds{Pool: r.Pool, End: r.End})
		case r.Invalid:
			add(chain.BlobInvalid{BlobID: r.BlobID})
		case r.Pool != chain.ObjectID{}:
			add(chain.PooledBlobRegistered{BlobID: r.BlobID, Object: r.Object, Pool: r.Pool, Size: r.Size, Deletable: r.Deletable})
		default:
			add(chain.BlobRegistered{BlobID: r.BlobID, Object: r.Object, Size: r.Size, End: r.End, Deletable: r.Deletable})
		}
		if r.CertifiedEpoch != 0 {
			add(chain.BlobCertified{BlobID: r.BlobID, Object: r.Object, End: r.End, Deletable: r.Deletable})
		}
	}
	return events
}
