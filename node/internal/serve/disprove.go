package serve

import (
	"context"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
)

// Disprove attests only to what the node has checked itself, by trial recovery.
func (s *service) Disprove(ctx context.Context, from protocols.Caller, id codec.BlobID, metadata []byte, proof *codec.InconsistencyProof, upload protocols.Upload) (protocols.Attestation, error) {
	return s.attest(ctx, from, id, func(b custody.Blob) error { return s.checkProof(ctx, from, b, metadata, proof, upload) })
}

// attest signs that a blob is badly encoded if check, or an earlier proof, shows that.
func (s *service) attest(ctx context.Context, from protocols.Caller, id codec.BlobID, check func(custody.Blob) error) (protocols.Attestation, error) {
	b, err := s.find(ctx, from, id, mustBeRegistered)
	if err != nil {
		return protocols.Attestation{}, err
	}
	if !b.Disproved {
		if err := check(b); err != nil {
			return protocols.Attestation{}, refusalFor(err)
		}
		if err := s.Disputes.Record(id); err != nil {
			return protocols.Attestation{}, err
		}
	}
	v := s.Follower.View()
	member, ok := v.State.Current.Find(s.Custodian.Self)
	if !ok {
		return protocols.Attestation{}, notAMember(v)
	}
	a := protocols.Attestation{Attestation: chain.Attestation{Epoch: v.State.Epoch, BlobID: id}, Member: member}
	a.Signature = s.Key.Sign(a.Bytes())
	s.Disputes.Collect(a)
	if s.Gossip != nil {
		if err := s.Gossip.PublishAttestation(ctx, a); err != nil {
			log.Debugf("gossip the attestation against %s: %v", id, err)
		}
	}
	return a, nil
}

func (s *service) checkProof(ctx context.Context, from protocols.Caller, b custody.Blob, metadata []byte, proof *codec.InconsistencyProof, upload protocols.Upload) error {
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
	return s.verifyProof(ctx, from, meta, proof)
}

func (s *service) verifyProof(ctx context.Context, from protocols.Caller, meta *codec.Metadata, proof *codec.InconsistencyProof) error {
	return s.allowance(from).compute.Do(ctx, func() error {
		if err := proof.Verify(meta); err != nil {
			return protocols.Refuse(protocols.BadProof, "%v", err)
		}
		return nil
	})
}
