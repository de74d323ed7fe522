package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// pageAttempts bounds the tries for agreement on a page. Honest members differ
// while a transaction that touches it lands between their answers.
const pageAttempts = 8

// pageMemory is what a page takes as records, as messages and as a frame.
const pageMemory = 3 << 20

// stateLag is longer than a control plane keeps a state in its cache.
const stateLag = 3 * time.Second

// Records serves blob state to a node that cannot get it from the chain.
func (s *service) Records(ctx context.Context, from protocols.Caller, q protocols.RecordQuery, send func([]protocols.Record) error) error {
	if s.view().cursor.Compare(q.Cursor) < 0 {
		if s.follower.failure.Load() != nil {
			// Its own failure may quote the caller's, and so grow with each round.
			return chainUnavailable(errors.New("it cannot follow the chain either; its health says why"))
		}
		waiting, cancel := context.WithTimeout(ctx, catchUpTimeout)
		defer cancel()
		if s.follower.await(waiting, func(v *view) bool { return v.cursor.Compare(q.Cursor) >= 0 }) != nil {
			return chainUnavailable(errBehind)
		}
	}
	if v := s.view(); q.After == (protocols.Record{}) && v.epoch != q.Epoch {
		return wrongEpoch(q.Epoch, v)
	}
	allowance, pager := s.allowance(from), recordPager{query: q}
	lease, err := allowance.scratch.borrow(ctx, from, pageMemory)
	if err != nil {
		return refusalFor(err)
	}
	defer lease.Release()
	if err := allowance.compute.Do(ctx, func() error { return s.store.View(pager.fill) }); err != nil {
		return refusalFor(err)
	}
	return lease.OnPeer(func() error { return send(pager.page) })
}

type recordPager struct {
	tx    *store.Tx
	query protocols.RecordQuery
	page  []protocols.Record
}

func (p *recordPager) full() bool { return len(p.page) == protocols.RecordsPerPage }

func (p *recordPager) add(r protocols.Record) {
	if !p.full() && (r.Invalid || r.End > p.query.Epoch) {
		p.page = append(p.page, r)
	}
}

func (p *recordPager) fill(tx *store.Tx) error {
	p.tx = tx
	after, blobs := p.query.After, custody.Walk{Active: true}
	var err error
	if after.BlobID == (codec.BlobID{}) {
		err = p.tx.Pools(store.ObjectID(after.Pool), func(pool store.ObjectID, end store.Epoch) bool {
			p.add(protocols.Record{Pool: chain.ObjectID(pool), End: chain.Epoch(end)})
			return !p.full()
		})
	} else {
		blobs.After = &after.BlobID
		err = p.addRefs(store.Blob{ID: after.BlobID, Size: after.Size}, after.Object)
	}
	for err == nil && blobs.Active && !p.full() {
		var page []store.Blob
		page, err = blobs.Next(p.tx, walkPage)
		for _, blob := range page {
			if blob.Invalid != nil {
				p.add(protocols.Record{BlobID: blob.ID, Invalid: true, Event: chainEvent(*blob.Invalid)})
			}
			err = errors.Join(err, p.addRefs(blob, chain.ObjectID{}))
		}
	}
	return err
}

// addRefs never adds the ref that sets a blob aside, since its object is zero.
func (p *recordPager) addRefs(blob store.Blob, after chain.ObjectID) error {
	refs, err := p.tx.Refs(blob.ID)
	for _, ref := range refs {
		if bytes.Compare(ref.Object[:], after[:]) > 0 {
			p.add(protocols.Record{
				BlobID: blob.ID, Size: blob.Size, Object: chain.ObjectID(ref.Object), Pool: chain.ObjectID(ref.Pool),
				End: chain.Epoch(ref.End), CertifiedEpoch: chain.Epoch(ref.CertifiedEpoch), Deletable: ref.Deletable, Event: chainEvent(ref.Event),
			})
		}
	}
	return err
}

// peerSnapshot is a chain.Snapshotter for a chain that has none. It believes a
// page when members of one-honest weight, all past the same cursor, give it
// alike. A page may show changes made after that cursor; applying their events
// again does no harm.
type peerSnapshot struct{ *core }

func (s peerSnapshot) Snapshot(ctx context.Context, visit func([]chain.Event) error) (chain.Cursor, error) {
	// The state is read first, so its epoch is no later than that of the head.
	// The members refuse the first page if it is earlier.
	state, err := s.plane.follower.State(ctx)
	if err != nil {
		return chain.Cursor{}, err
	}
	head, err := s.plane.follower.Head(ctx)
	if err != nil {
		return head, err
	}
	s.host.SetMembers(state.Peers())
	if err := visit([]chain.Event{{Epoch: state.Epoch, Body: chain.EpochChangeStart{}}}); err != nil {
		return head, err
	}
	// With nothing reserved there is no blob. So the first nodes of a deployment
	// can start, though none of them has state to give.
	if state.Used == 0 && pause(ctx, stateLag) {
		later, err := s.plane.follower.State(ctx)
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

func (s peerSnapshot) agreedPage(ctx context.Context, committee *chain.Committee, q protocols.RecordQuery) ([]protocols.Record, error) {
	for attempt := 1; ; attempt++ {
		short := &gather.Shortage{What: "the same blob state", Needed: chain.OneHonest(committee.Shards)}
		weights, holders := map[protocols.RecordsDigest]int{}, map[protocols.RecordsDigest][]chain.Member{}
		for answer := range gather.Poll(ctx, committee, func(ctx context.Context, _ int, m chain.Member) (protocols.RecordsDigest, error) {
			if m.PeerID == s.self {
				return protocols.RecordsDigest{}, errBehind
			}
			return s.helpers.RecordsDigest(ctx, m.PeerID, q)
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
				page, err := s.helpers.Records(ctx, holder.PeerID, q, digest)
				if err == nil {
					return page, nil
				}
				short.Causes.Add(holder, err)
			}
			delete(holders, digest)
		}
		if attempt == pageAttempts || len(weights) == 0 || !pause(ctx, time.Duration(attempt)*100*time.Millisecond) {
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
