package serve

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// syncScan is how many blobs one transaction lists for a shard's new owner.
const syncScan = 256

// API is the nodeapi.Service of a node. It shares its checks and its limits with the protocols.Service.
type API struct {
	*service
	stages stages
	whole  wholeMetadata
}

// NewAPI returns the answers over HTTPS of the node for which New has returned shared. gather gets a blob's
// metadata from the other nodes.
func NewAPI(shared protocols.Service, gather func(context.Context, codec.BlobID) (*codec.Metadata, error)) *API {
	s := shared.(*service)
	return &API{service: s, stages: stages{service: s, byID: map[codec.BlobID]*stage{}}, whole: newWholeMetadata(gather)}
}

// Close stores the slivers that are still in memory. No request may be at work.
func (a *API) Close() { a.stages.close() }

// State implements nodeapi.Service.
func (a *API) State() *chain.State { return a.Follower.View().State }

// Owned implements nodeapi.Service.
func (a *API) Owned() codec.ShardSet { return a.Follower.View().Owned }

// Find implements nodeapi.Service.
func (a *API) Find(ctx context.Context, from protocols.Caller, id codec.BlobID) (nodeapi.Held, error) {
	if err := a.stages.flush(id); err != nil {
		return nodeapi.Held{}, refusalFor(err)
	}
	if held, staged := a.stages.pending(id); staged {
		return held, nil
	}
	b, err := a.find(ctx, from, id, mustBeRegistered)
	if err != nil {
		return nodeapi.Held{}, err
	}
	layout, err := codec.NewLayout(a.shards, b.Size)
	return nodeapi.Held{Layout: layout, Metadata: a.storedMetadata(b) != nil, Slivers: b.Held.Slivers}, err
}

// Status implements nodeapi.Service. Production counts every pooled blob as deletable, and names the first
// event that reached the greatest end.
func (a *API) Status(ctx context.Context, from protocols.Caller, id codec.BlobID) (protocols.BlobStatus, error) {
	return a.status(ctx, from, id, func(refs []store.Ref) []store.Ref {
		var first, later []store.Ref
		for _, ref := range refs {
			if ref.Deletable = ref.Deletable || ref.Pool != (store.ObjectID{}); ref.Repeats {
				later = append(later, ref)
			} else {
				first = append(first, ref)
			}
		}
		return slices.Concat(first, later)
	})
}

// Fetch implements nodeapi.Service.
func (a *API) Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send sender) error {
	if err := a.stages.flush(q.ID); err != nil {
		return refusalFor(err)
	}
	return a.fetch(ctx, from, q, mustBeRegistered, send)
}

// Confirm implements nodeapi.Service.
func (a *API) Confirm(ctx context.Context, from protocols.Caller, id codec.BlobID, object chain.ObjectID, wait time.Duration) (chain.Confirmation, chain.Signature, error) {
	for end := time.After(wait); ; {
		v := a.Follower.View()
		c := chain.Confirmation{Epoch: v.State.Epoch, BlobID: id, Object: object}
		_, _, err := a.confirmable(ctx, from, c)
		if errors.Is(err, protocols.NotRegistered) && wait > 0 {
			select {
			case <-v.Replaced():
				continue
			case <-end:
			case <-ctx.Done():
			}
		}
		if err == nil {
			err = refusalFor(a.stages.flush(id))
		}
		if err != nil {
			return c, chain.Signature{}, err
		}
		// Catching up with the registration may have brought a new epoch.
		c.Epoch = a.State().Epoch
		signature, err := a.service.Confirm(ctx, from, c)
		return c, signature, err
	}
}

// Disprove implements nodeapi.Service.
func (a *API) Disprove(ctx context.Context, from protocols.Caller, meta *codec.Metadata, proof *codec.InconsistencyProof) (protocols.Attestation, error) {
	return a.attest(ctx, from, meta.ID(), func(custody.Blob) error { return a.verifyProof(ctx, from, meta, proof) })
}

// Sync implements nodeapi.Service.
func (a *API) Sync(ctx context.Context, from protocols.Caller, first nodeapi.Sliver, before chain.Epoch, send func(codec.BlobID, []byte) bool) error {
	// The caller has the members' allowance, and can wait.
	from.Peer, from.Background = a.Custodian.Self, true
	// Until then, the node may not know of all the blobs that were certified before.
	if err := a.Follower.AwaitEpoch(ctx, from.Arrived, before); err != nil {
		return chainUnavailable(err)
	}
	sent := false
	for ids := []codec.BlobID{first.ID}; len(ids) > 0; {
		for _, id := range ids {
			b, err := a.Follower.Blob(id)
			if err != nil {
				return err
			}
			if certified := b.CertifiedEpoch(); certified == 0 || certified >= before || a.Custodian.Blocked.Has(id) || !b.OnDisk(first.Axis).Has(first.Shard) {
				continue
			}
			more, q := true, protocols.Query{ID: id, Axis: first.Axis, Shards: codec.NewShardSet(first.Shard)}
			err = a.fetch(ctx, from, q, mustBeCertified, func(_ codec.ShardSet, data []byte, _ func()) error {
				sent, more = true, send(id, data)
				return nil
			})
			if err != nil || !more {
				return err
			}
		}
		last := ids[len(ids)-1]
		if err := errors.Join(context.Cause(ctx), a.store.View(func(tx *store.Tx) error {
			blobs, err := tx.Blobs(&last, syncScan)
			ids = ids[:0]
			for _, b := range blobs {
				ids = append(ids, b.ID)
			}
			return err
		})); err != nil {
			return err
		}
	}
	if v := a.Follower.View(); !sent && !v.Owned.Union(v.State.Previous.ShardsOf(a.Custodian.Self)).Has(first.Shard) {
		return nodeapi.NotAssigned(first.Shard)
	}
	return nil
}
