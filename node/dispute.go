package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

const (
	// attestationsKept bounds the attestations remembered of each member, so a
	// member that attests to everything crowds out only its own.
	attestationsKept = 256
	// verdictQueue bounds the aggregates that wait to go on chain.
	verdictQueue = 64
	// Members take turns, submitTurn apart, so that few send the same transaction.
	submitTurn, submitTurns = 300 * time.Millisecond, 10
	// disputeFollowUp is when a node that has attested takes the matter up itself,
	// if the chain has not marked the blob by then.
	disputeFollowUp = 5 * time.Second
)

// disputes brings the committee to agree that a blob is badly encoded.
type disputes struct {
	*core
	verdicts chan verdict

	mu    sync.Mutex // guards epoch and heard
	epoch chain.Epoch
	// heard has each member's latest attestations of epoch, by position.
	heard map[int][]protocols.Attestation
}

// verdict is attestations of one-honest weight.
type verdict struct {
	id         codec.BlobID
	committee  *chain.Committee
	signatures map[int]chain.Signature
	due        time.Time
}

func newDisputes(c *core) *disputes {
	return &disputes{core: c, verdicts: make(chan verdict, verdictQueue)}
}

// Disprove attests only to what the node has checked itself, by trial recovery.
func (s *service) Disprove(ctx context.Context, from protocols.Caller, id codec.BlobID, metadata []byte, proof *codec.InconsistencyProof, upload protocols.Upload) (protocols.Attestation, error) {
	b, err := s.find(ctx, from, id, mustBeRegistered)
	if err != nil {
		return protocols.Attestation{}, err
	}
	if !b.Disproved {
		if err := s.checkProof(ctx, from, b, metadata, proof, upload); err != nil {
			return protocols.Attestation{}, refusalFor(err)
		}
		if err := s.disputes.record(id); err != nil {
			return protocols.Attestation{}, err
		}
	}
	v := s.view()
	member, ok := v.state.Current.Find(s.self)
	if !ok {
		return protocols.Attestation{}, notAMember(v)
	}
	a := protocols.Attestation{Attestation: chain.Attestation{Epoch: v.state.Epoch, BlobID: id}, Member: member}
	a.Signature = s.identity.BLS.Sign(a.Bytes())
	s.disputes.collect(a)
	if s.gossip != nil {
		if err := s.gossip.PublishAttestation(ctx, a); err != nil {
			log.Debugf("gossip the attestation against %s: %v", id, err)
		}
	}
	return a, nil
}

func (s *service) checkProof(ctx context.Context, from protocols.Caller, b blobState, metadata []byte, proof *codec.InconsistencyProof, upload protocols.Upload) error {
	meta, err := s.parseMetadata(b, metadata)
	if err != nil {
		return err
	}
	allowance, size := s.allowance(from), codec.ProofSize(meta.Layout(), proof.Axis)
	lease, err := allowance.scratch.borrow(ctx, from, size)
	if err != nil {
		return err
	}
	defer lease.Release()
	if err := upload.Accept(protocols.Wanted{}); err != nil {
		return err
	}
	proof.Symbols = make([]byte, size)
	for step := range slices.Chunk(proof.Symbols, uploadStep) {
		if err := lease.OnPeer(func() error { return upload.ReadFull(step) }); err != nil {
			return err
		}
	}
	return allowance.compute.Do(ctx, func() error {
		if err := proof.Verify(meta); err != nil {
			return protocols.Refuse(protocols.BadProof, "%v", err)
		}
		return nil
	})
}

// record notes that a blob is disproved. Its task stays until the chain agrees.
func (d *disputes) record(id codec.BlobID) error {
	log.Warnf("blob %s is badly encoded by its writer; the committee will mark it invalid", id)
	defer d.healer.wake.send()
	return d.store.Update(func(tx *store.Tx) error {
		return errors.Join(tx.SetDisproved(id), tx.PutTask(store.Task{ID: id, Due: time.Now().Add(disputeFollowUp), Attempts: 1}))
	})
}

// raise takes a proof that this node made to the committee, itself included. The
// attestations come back in the replies, so this works without gossip.
func (d *disputes) raise(ctx context.Context, meta *codec.Metadata, proof *codec.InconsistencyProof) {
	committee := d.view().state.Current
	for member, signature := range d.gatherer.Report(ctx, committee, meta, proof) {
		d.collect(protocols.Attestation{
			Attestation: chain.Attestation{Epoch: committee.Epoch, BlobID: meta.ID()}, Member: member, Signature: signature,
		})
	}
}

// collect takes an attestation whose signature has been checked.
func (d *disputes) collect(a protocols.Attestation) {
	committee := d.view().state.Current
	place, member := committee.Find(d.self)
	if a.Epoch != committee.Epoch || !member {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.epoch != a.Epoch {
		d.epoch, d.heard = a.Epoch, map[int][]protocols.Attestation{}
	}
	if list := d.heard[a.Member]; !slices.Contains(list, a) {
		d.heard[a.Member] = append(list[max(0, len(list)+1-attestationsKept):], a)
	}

	turn := min((place+int(a.BlobID[0]))%len(committee.Members), submitTurns)
	v := verdict{id: a.BlobID, committee: committee, signatures: map[int]chain.Signature{}, due: time.Now().Add(time.Duration(turn) * submitTurn)}
	weight := 0
	for position, list := range d.heard {
		if at := slices.IndexFunc(list, func(h protocols.Attestation) bool { return h.BlobID == a.BlobID }); at >= 0 {
			v.signatures[position] = list[at].Signature
			weight += committee.Members[position].Shards.Len()
		}
	}
	if weight >= chain.OneHonest(committee.Shards) {
		select {
		case d.verdicts <- v:
		default: // the blob's task raises it again
		}
	}
}

// run puts verdicts on chain.
func (d *disputes) run(ctx context.Context) {
	for {
		select {
		case v := <-d.verdicts:
			if !pause(ctx, time.Until(v.due)) {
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

func (d *disputes) submit(ctx context.Context, v verdict) error {
	if b, err := d.blob(v.id); err != nil || b.Invalid != nil {
		return err
	}
	certificate, err := v.committee.Aggregate(chain.Attestation{Epoch: v.committee.Epoch, BlobID: v.id}.Bytes(), v.signatures)
	if err != nil {
		return err
	}
	if err := d.plane.operator.Invalidate(ctx, certificate); err != nil && !errors.Is(err, chain.ErrInvalidBlob) {
		return err
	}
	return d.follower.catchUp(ctx, time.Now())
}
