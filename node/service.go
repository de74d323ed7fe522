package node

import (
	"context"
	"errors"
	"runtime"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

const (
	// The memory lent to uploads, to members' reads and to strangers' reads. Each
	// has its own, so that no kind of caller can starve another.
	uploadMemory, memberMemory, strangerMemory = 128 << 20, 32 << 20, 48 << 20
	// Symbols and proofs hold their memory while they wait for a processor, so
	// they too have their own.
	memberScratch, strangerScratch = 32 << 20, 16 << 20
	// stuckPatience is how long a peer may sit on lent memory that others wait for.
	stuckPatience = 2 * time.Second
	// busyWait is how long a request waits for memory or a processor.
	busyWait = 10 * time.Second
	// rebuildWait is how long a reader waits while damaged metadata is rebuilt.
	rebuildWait = 30 * time.Second
	// yieldPerMiB is how long background work waits for users' requests for each
	// MiB that it moves. A node that is always in use heals at 50 MiB/s at most.
	yieldPerMiB = 20 * time.Millisecond
)

func yieldFor(bytes int) time.Duration { return yieldPerMiB * time.Duration(bytes) >> 20 }

// service answers the stream protocols.
type service struct {
	*core
	uploads            *limit.Budget
	members, strangers allowance
}

// allowance is what one class of callers shares.
type allowance struct {
	slivers, scratch *pool
	// compute is for costly work: symbols, proofs and certificates.
	compute *limit.Gate
}

// pool lends memory to the peers that wait for it, each in turn.
type pool struct {
	budget *limit.Budget
	turns  limit.Turns[peer.ID]
}

func newPool(size int64) *pool { return &pool{budget: limit.NewBudget(size, stuckPatience)} }

func (p *pool) borrow(ctx context.Context, from protocols.Caller, bytes int) (lease *limit.Lease, err error) {
	err = p.turns.Do(ctx, from.Peer, busyWait, func(left time.Duration) error {
		lease, err = p.budget.Borrow(ctx, int64(bytes), left, from.Drop)
		return err
	})
	return lease, err
}

func newService(c *core) *service {
	return &service{
		core:      c,
		uploads:   limit.NewBudget(uploadMemory, stuckPatience),
		members:   allowance{newPool(memberMemory), newPool(memberScratch), limit.NewGate(runtime.GOMAXPROCS(0), busyWait)},
		strangers: allowance{newPool(strangerMemory), newPool(strangerScratch), limit.NewGate(1, busyWait)},
	}
}

func (s *service) allowance(from protocols.Caller) allowance {
	if s.view().members[from.Peer] {
		return s.members
	}
	return s.strangers
}

// refusalFor gives the node's own limits their reasons on the wire.
func refusalFor(err error) error {
	switch {
	case errors.Is(err, limit.ErrBusy):
		return protocols.Refuse(protocols.Busy, "the node has too much to do; try again shortly")
	case isNoRoom(err):
		return protocols.Refuse(protocols.NoSpace, "%v", err)
	}
	return err
}

// find returns a blob that passes check. It catches up with the chain before it
// refuses, so a blob that is registered is never denied for being too new.
func (s *service) find(ctx context.Context, from protocols.Caller, id codec.BlobID, check func(blobState) *protocols.Refusal) (blobState, error) {
	if s.blocked[id] {
		return blobState{}, protocols.Refuse(protocols.Blocked, "this node's operator has blocked blob %s", id)
	}
	for caughtUp := false; ; caughtUp = true {
		b, err := s.blob(id)
		if err != nil {
			return b, err
		}
		if b.Invalid != nil {
			refusal := protocols.Refuse(protocols.InvalidBlob, "blob %s was proved to be badly encoded", id)
			refusal.Event = chainEvent(*b.Invalid)
			return b, refusal
		}
		refusal := check(b)
		if refusal == nil {
			return b, nil
		}
		if caughtUp {
			return b, refusal
		}
		if err := s.follower.catchUp(ctx, from.Arrived); err != nil {
			return b, chainUnavailable(err)
		}
	}
}

func chainUnavailable(err error) error {
	return protocols.Refuse(protocols.ChainUnavailable, "the node cannot tell what is on chain: %v", err)
}

func mustBeRegistered(b blobState) *protocols.Refusal {
	if len(b.Live) == 0 {
		return protocols.Refuse(protocols.NotRegistered, "blob %s is not registered, or has expired or been deleted", b.ID)
	}
	return nil
}

func mustBeCertified(b blobState) *protocols.Refusal {
	if len(b.Live) > 0 && b.CertifiedEpoch() == 0 {
		return protocols.Refuse(protocols.NotCertified, "blob %s is registered but not certified", b.ID)
	}
	return mustBeRegistered(b)
}

// parseMetadata checks a caller's metadata against the registered ID and size.
func (s *service) parseMetadata(b blobState, metadata []byte) (*codec.Metadata, error) {
	layout, err := codec.NewLayout(s.shards, b.Size)
	if err != nil {
		return nil, err
	}
	meta, err := codec.ParseMetadata(b.ID, layout, metadata)
	if err != nil {
		return nil, protocols.Refuse(protocols.WrongMetadata, "%v", err)
	}
	return meta, nil
}

func (s *service) Metadata(ctx context.Context, from protocols.Caller, id codec.BlobID) (protocols.MetadataPart, error) {
	b, err := s.find(ctx, from, id, mustBeCertified)
	if err != nil {
		return protocols.MetadataPart{}, err
	}
	part, err := s.store.Metadata(id)
	if errors.Is(err, store.ErrNotHeld) && !from.Background && b.OnDisk(codec.Primary).Len() >= codec.SliversNeeded(s.shards, codec.Primary) {
		// The node can rebuild the metadata by itself, and may be the only one that can.
		waiting, cancel := context.WithTimeout(ctx, rebuildWait)
		defer cancel()
		s.healer.awaitFirstAttempt(waiting, id)
		part, err = s.store.Metadata(id)
	}
	if errors.Is(err, store.ErrNotHeld) {
		err = protocols.Refuse(protocols.NotHeld, "this node has no metadata of blob %s", id)
	}
	return protocols.MetadataPart{Part: part, CertifiedEpoch: b.CertifiedEpoch()}, err
}

func (s *service) Status(ctx context.Context, from protocols.Caller, id codec.BlobID) (protocols.BlobStatus, error) {
	behind := s.follower.catchUp(ctx, from.Arrived)
	b, err := s.blob(id)
	if err != nil {
		return protocols.BlobStatus{}, err
	}
	// With the chain away, what the node knows is still worth telling; that it
	// knows nothing is not.
	if behind != nil && b.Invalid == nil && len(b.Live) == 0 {
		return protocols.BlobStatus{}, chainUnavailable(behind)
	}
	v := s.view()
	return b.status(v.epoch + chain.Epoch(v.state.MaxEpochsAhead)), nil
}

func (s *service) Announce(ctx context.Context, from protocols.Caller, certificate chain.Certificate) error {
	confirmation, err := chain.ParseConfirmation(certificate.Message)
	if err != nil {
		return protocols.Refuse(protocols.BadCertificate, "%v", err)
	}
	if err := s.follower.awaitEpoch(ctx, from.Arrived, confirmation.Epoch); err != nil {
		return chainUnavailable(err)
	}
	committee := s.committee(confirmation.Epoch)
	if committee == nil {
		return wrongEpoch(confirmation.Epoch, s.view())
	}
	err = s.allowance(from).compute.Do(ctx, func() error {
		if err := committee.Verify(certificate, chain.Quorum(s.shards)); err != nil {
			return protocols.Refuse(protocols.BadCertificate, "%v", err)
		}
		if s.gossip == nil {
			s.healer.hasten(confirmation)
			return nil
		}
		return s.gossip.PublishCertificate(ctx, certificate)
	})
	return refusalFor(err)
}

func wrongEpoch(asked chain.Epoch, v *view) error {
	return protocols.Refuse(protocols.WrongEpoch, "the request is for epoch %d, and it is epoch %d; read the committee again", asked, v.state.Epoch)
}

func notAMember(v *view) error {
	return protocols.Refuse(protocols.NotAMember, "this node has no shards in epoch %d", v.state.Epoch)
}
