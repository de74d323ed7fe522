// Package dispute brings the committee to agree that a blob is badly encoded. Start
// with [Disputes]: Raise sends a proof to the members, Collect counts their
// attestations, and Run puts the certificate on chain. The node's own check of a
// proof is in package serve.
package dispute

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

var log = logging.Logger("walrus/node")

const (
	// attestationsKept bounds the attestations remembered of each member, so a
	// member that attests to everything crowds out only its own.
	attestationsKept  = 256
	invalidationQueue = 64
	// Members take turns, submitTurn apart, so that few send the same transaction.
	submitTurn, submitTurns = 300 * time.Millisecond, 10
	// followUp is how long a node that has attested waits for the chain to mark the
	// blob, before it raises a proof itself.
	followUp = 5 * time.Second
)

// Config is what Disputes needs.
type Config struct {
	Self     peer.ID
	Store    *store.Store
	Follower *follow.Follower
	Gatherer *gather.Gatherer
	Operator chain.Operator
	// Queued is sent when a blob has been queued for the healer.
	Queued wait.Wakeup
}

// Disputes keeps the attestations against blobs until they are enough.
type Disputes struct {
	config        Config
	invalidations chan invalidation

	mu    sync.Mutex // guards epoch and attestations
	epoch chain.Epoch
	// attestations has each member's latest ones of epoch, by member index.
	attestations map[int][]protocols.Attestation
}

// invalidation is attestations of one-honest weight against one blob, which wait to go on chain.
type invalidation struct {
	id         codec.BlobID
	committee  *chain.Committee
	signatures map[int]chain.Signature
	due        time.Time
}

// New returns Disputes that know of no attestation.
func New(config Config) *Disputes {
	return &Disputes{config: config, invalidations: make(chan invalidation, invalidationQueue)}
}

// Record stores that a blob is disproved, and queues it. Until the chain marks the blob
// invalid, each attempt of the healer then derives a proof and raises it again.
func (d *Disputes) Record(id codec.BlobID) error {
	log.Warnf("blob %s is badly encoded by its writer; the committee will mark it invalid", id)
	defer d.config.Queued.Send()
	return d.config.Store.Update(func(tx *store.Tx) error {
		return errors.Join(tx.SetDisproved(id), tx.PutTask(store.Task{ID: id, Due: time.Now().Add(followUp), Attempts: 1}))
	})
}

// Raise takes a proof that this node made to the committee, itself included. The
// attestations come back in the replies, so this works without gossip.
func (d *Disputes) Raise(ctx context.Context, meta *codec.Metadata, proof *codec.InconsistencyProof) {
	committee := d.config.Follower.View().State.Current
	for member, signature := range d.config.Gatherer.Report(ctx, committee, meta, proof) {
		d.Collect(protocols.Attestation{
			Attestation: chain.Attestation{Epoch: committee.Epoch, BlobID: meta.ID()}, Member: member, Signature: signature,
		})
	}
}

// Collect takes an attestation whose signature has been checked.
func (d *Disputes) Collect(a protocols.Attestation) {
	committee := d.config.Follower.View().State.Current
	self, isMember := committee.Find(d.config.Self)
	if a.Epoch != committee.Epoch || !isMember {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.epoch != a.Epoch {
		d.epoch, d.attestations = a.Epoch, map[int][]protocols.Attestation{}
	}
	if list := d.attestations[a.Member]; !slices.Contains(list, a) {
		d.attestations[a.Member] = append(list[max(0, len(list)+1-attestationsKept):], a)
	}

	turn := min((self+int(a.BlobID[0]))%len(committee.Members), submitTurns)
	v := invalidation{id: a.BlobID, committee: committee, signatures: map[int]chain.Signature{}, due: time.Now().Add(time.Duration(turn) * submitTurn)}
	weight := 0
	for member, list := range d.attestations {
		if at := slices.IndexFunc(list, func(h protocols.Attestation) bool { return h.BlobID == a.BlobID }); at >= 0 {
			v.signatures[member] = list[at].Signature
			weight += committee.Members[member].Shards.Len()
		}
	}
	if weight >= chain.OneHonest(committee.Shards) {
		select {
		case d.invalidations <- v:
		default: // the queue is full, and the healer will raise the proof again
		}
	}
}

// Run puts invalidations on chain until ctx ends.
func (d *Disputes) Run(ctx context.Context) {
	for {
		select {
		case v := <-d.invalidations:
			if !wait.Pause(ctx, time.Until(v.due)) {
				return
			}
			if err := d.submit(ctx, v); err != nil && ctx.Err() == nil {
				log.Warnf("cannot mark blob %s invalid on chain yet: %v", v.id, err)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (d *Disputes) submit(ctx context.Context, v invalidation) error {
	if b, err := d.config.Follower.Blob(v.id); err != nil || b.Invalid != nil {
		return err
	}
	certificate, err := v.committee.Aggregate(chain.Attestation{Epoch: v.committee.Epoch, BlobID: v.id}.Bytes(), v.signatures)
	if err != nil {
		return err
	}
	if err := d.config.Operator.Invalidate(ctx, certificate); err != nil && !errors.Is(err, chain.ErrInvalidBlob) {
		return err
	}
	return d.config.Follower.CatchUp(ctx, time.Now())
}
