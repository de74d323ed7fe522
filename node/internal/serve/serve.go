// Package serve answers peers: it implements protocols.Service on the node's store.
// Start with [New] and then find, which every request for a blob's bytes or a signature
// passes. put.go verifies and stores uploads and signs for them, fetch.go sends slivers
// and symbols, holdings.go answers reviews, disprove.go checks proofs, and limits.go
// shares memory and processors among callers. The files api*.go give the same answers over HTTPS.
package serve

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/ingest"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

var log = logging.Logger("walrus/node")

// rebuildWait is how long a reader waits while damaged metadata is rebuilt.
const rebuildWait = 30 * time.Second

// Config is what the service needs.
type Config struct {
	// Key signs confirmations and attestations.
	Key       *chain.SecretKey
	Custodian custodian.Custodian
	Follower  *follow.Follower
	Writer    *ingest.Writer
	Priority  *limit.Priority
	Healer    Healer
	Disputes  Disputes
	// Gossip is nil when it is off.
	Gossip *protocols.Gossip
	// HolderCalled is told of a node that has shown itself to be up and to hold slivers that this one lacks.
	HolderCalled func(chain.NodeID)
	Report       func() protocols.Health
	// OwnerFaults reports whether there are files of the node's that it may not use.
	OwnerFaults func() bool
	// Served counts the bytes of slivers and symbols sent.
	Served *atomic.Int64
}

// Healer is what the service tells package heal.
type Healer interface {
	UploadStarted(codec.BlobID) (ended func())
	CheckSoon(codec.BlobID)
	RetrySoon(codec.BlobID)
	AwaitFirstAttempt(context.Context, codec.BlobID)
}

// Disputes is what the service tells package dispute.
type Disputes interface {
	Record(codec.BlobID) error
	Collect(protocols.Attestation)
}

// service is the protocols.Service of a node.
type service struct {
	Config
	store              *store.Store
	shards             int
	uploads            *limit.Budget
	members, strangers allowance
}

// New returns the answers of a node. The result is also a protocols.HoldingService.
func New(config Config) protocols.Service {
	return &service{
		Config: config, store: config.Custodian.Store, shards: config.Custodian.Shards,
		uploads:   limit.NewBudget(uploadMemory, stallLimit),
		members:   allowance{newPool(memberMemory), newPool(memberScratch), limit.NewGate(runtime.GOMAXPROCS(0), busyWait)},
		strangers: allowance{newPool(strangerMemory), newPool(strangerScratch), limit.NewGate(1, busyWait)},
	}
}

func (s *service) Health() protocols.Health { return s.Report() }

// find returns a blob that passes check. It catches up with the chain before it
// refuses, so a blob that is registered is never denied for being too new.
func (s *service) find(ctx context.Context, from protocols.Caller, id codec.BlobID, check func(custody.Blob) *protocols.Refusal) (custody.Blob, error) {
	if s.Custodian.Blocked.Has(id) {
		return custody.Blob{}, protocols.Refuse(protocols.Blocked, "this node's operator has blocked blob %s", id)
	}
	for caughtUp := false; ; caughtUp = true {
		b, err := s.Follower.Blob(id)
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
		if err := s.Follower.CatchUp(ctx, from.Arrived); err != nil {
			return b, chainUnavailable(err)
		}
	}
}

func chainUnavailable(err error) error {
	return protocols.Refuse(protocols.ChainUnavailable, "the node cannot tell what is on chain: %v", err)
}

func mustBeRegistered(b custody.Blob) *protocols.Refusal {
	if len(b.Live) == 0 {
		return protocols.Refuse(protocols.NotRegistered, "blob %s is not registered, or has expired or been deleted", b.ID)
	}
	return nil
}

func mustBeCertified(b custody.Blob) *protocols.Refusal {
	if len(b.Live) > 0 && b.CertifiedEpoch() == 0 {
		return protocols.Refuse(protocols.NotCertified, "blob %s is registered but not certified", b.ID)
	}
	return mustBeRegistered(b)
}

// parseMetadata checks a caller's metadata against the registered ID and size.
func (s *service) parseMetadata(b custody.Blob, metadata []byte) (*codec.Metadata, error) {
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
		// The node holds enough slivers to rebuild the metadata, and may be the only one that does.
		waiting, cancel := context.WithTimeout(ctx, rebuildWait)
		defer cancel()
		s.Healer.AwaitFirstAttempt(waiting, id)
		part, err = s.store.Metadata(id)
	}
	if errors.Is(err, store.ErrNotHeld) {
		err = s.noMetadata(b)
	}
	return protocols.MetadataPart{Part: part, CertifiedEpoch: b.CertifiedEpoch()}, err
}

func (s *service) Announce(ctx context.Context, from protocols.Caller, certificate chain.Certificate) error {
	confirmation, err := chain.ParseConfirmation(certificate.Message)
	if err != nil {
		return protocols.Refuse(protocols.BadCertificate, "%v", err)
	}
	if err := s.Follower.AwaitEpoch(ctx, from.Arrived, confirmation.Epoch); err != nil {
		return chainUnavailable(err)
	}
	committee := s.Follower.Committee(confirmation.Epoch)
	if committee == nil {
		return wrongEpoch(confirmation.Epoch, s.Follower.View())
	}
	err = s.allowance(from).compute.Do(ctx, func() error {
		if err := committee.Verify(certificate, chain.Quorum(s.shards)); err != nil {
			return protocols.Refuse(protocols.BadCertificate, "%v", err)
		}
		if s.Gossip == nil {
			s.Healer.CheckSoon(confirmation.BlobID)
			return nil
		}
		return s.Gossip.PublishCertificate(ctx, certificate)
	})
	return refusalFor(err)
}

func wrongEpoch(asked chain.Epoch, v *follow.View) error {
	return protocols.Refuse(protocols.WrongEpoch, "the request is for epoch %d, and it is epoch %d; read the committee again", asked, v.State.Epoch)
}

func notAMember(v *follow.View) error {
	return protocols.Refuse(protocols.NotAMember, "this node has no shards in epoch %d", v.State.Epoch)
}
