package serve

import (
	"bytes"
	"context"
	"errors"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// pageMemory covers the three copies of a page: the records, their messages and the frame.
const pageMemory = 3 << 20

// Records serves blob state to a node that cannot get it from the chain.
func (s *service) Records(ctx context.Context, from protocols.Caller, q protocols.RecordQuery, send func([]protocols.Record) error) error {
	if err := s.Follower.AwaitCursor(ctx, q.Cursor); err != nil {
		return chainUnavailable(err)
	}
	if v := s.Follower.View(); q.After == (protocols.Record{}) && v.Epoch != q.Epoch {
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
		err = p.addRegistrations(store.Blob{ID: after.BlobID, Size: after.Size}, after.Object)
	}
	for err == nil && blobs.Active && !p.full() {
		var page []store.Blob
		page, err = blobs.Next(p.tx, custodian.Page)
		for _, blob := range page {
			if blob.Invalid != nil {
				p.add(protocols.Record{BlobID: blob.ID, Invalid: true, Event: chainEvent(*blob.Invalid)})
			}
			err = errors.Join(err, p.addRegistrations(blob, chain.ObjectID{}))
		}
	}
	return err
}

// addRegistrations adds those whose object follows after. That leaves out the entry
// that sets a blob aside, whose object is zero.
func (p *recordPager) addRegistrations(blob store.Blob, after chain.ObjectID) error {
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
