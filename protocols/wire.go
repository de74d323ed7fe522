package protocols

import (
	"errors"
	"fmt"
	"math"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// This file turns wire messages into checked values, and back.

func id32[T ~[32]byte](what string, b []byte) (T, error) {
	if len(b) != 32 {
		return T{}, Refuse(Malformed, "%s has %d bytes, not 32", what, len(b))
	}
	return T(b), nil
}

func axisFromWire(axis pb.Axis) (codec.Axis, error) {
	if axis != pb.Axis_AXIS_PRIMARY && axis != pb.Axis_AXIS_SECONDARY {
		return 0, Refuse(Malformed, "there is no axis %d", axis)
	}
	return codec.Axis(axis), nil
}

func shardsFromWire(bitmap []byte, shards int) (codec.ShardSet, error) {
	set, err := codec.ParseShardSet(bitmap, shards)
	if err != nil {
		return set, Refuse(Malformed, "%v", err)
	}
	return set, nil
}

func eventToWire(e chain.EventID) *pb.EventID {
	return &pb.EventID{Transaction: e.Transaction[:], Sequence: e.Sequence}
}

func eventFromWire(m *pb.EventID) chain.EventID {
	e := chain.EventID{Sequence: m.GetSequence()}
	copy(e.Transaction[:], m.GetTransaction())
	return e
}

func confirmToWire(c chain.Confirmation) *pb.Confirm {
	m := &pb.Confirm{BlobId: c.BlobID[:], Epoch: uint32(c.Epoch)}
	if c.Object != (chain.ObjectID{}) {
		m.ObjectId = c.Object[:]
	}
	return m
}

func confirmFromWire(m *pb.Confirm) (c chain.Confirmation, err error) {
	c.Epoch = chain.Epoch(m.GetEpoch())
	if c.BlobID, err = id32[codec.BlobID]("the blob ID", m.GetBlobId()); err != nil {
		return c, err
	}
	if len(m.GetObjectId()) > 0 {
		c.Object, err = id32[chain.ObjectID]("the object ID", m.GetObjectId())
	}
	return c, err
}

func signatureFromWire(b []byte) (chain.Signature, error) {
	if len(b) != len(chain.Signature{}) {
		return chain.Signature{}, fmt.Errorf("the signature has %d bytes, not %d", len(b), len(chain.Signature{}))
	}
	return chain.Signature(b), nil
}

func certificateToWire(c chain.Certificate) *pb.Certificate {
	return &pb.Certificate{Message: c.Message, Signature: c.Signature[:], Signers: c.Signers}
}

func certificateFromWire(m *pb.Certificate) (chain.Certificate, error) {
	signature, err := signatureFromWire(m.GetSignature())
	if err != nil {
		return chain.Certificate{}, Refuse(BadCertificate, "%v", err)
	}
	return chain.Certificate{Message: m.GetMessage(), Signature: signature, Signers: m.GetSigners()}, nil
}

func signedAttestation(a Attestation) *pb.Signed {
	return &pb.Signed{Message: a.Bytes(), Signature: a.Signature[:]}
}

func attestationFromWire(m *pb.Signed) (a Attestation, err error) {
	if a.Attestation, err = chain.ParseAttestation(m.GetMessage()); err != nil {
		return a, err
	}
	a.Signature, err = signatureFromWire(m.GetSignature())
	return a, err
}

func queryFromWire(id []byte, axis pb.Axis, bitmap []byte, shards int) (q Query, err error) {
	if q.ID, err = id32[codec.BlobID]("a blob ID", id); err != nil {
		return q, err
	}
	if q.Axis, err = axisFromWire(axis); err != nil {
		return q, err
	}
	q.Shards, err = shardsFromWire(bitmap, shards)
	return q, err
}

func symbolQueryFromWire(m *pb.GetSymbols_Item, openings bool, shards int) (Query, error) {
	q, err := queryFromWire(m.GetBlobId(), m.GetAxis(), m.GetSources(), shards)
	if err != nil {
		return q, err
	}
	q.Openings = openings
	if q.Targets, err = shardsFromWire(m.GetTargets(), shards); err == nil && q.Targets.Empty() {
		err = Refuse(Malformed, "a request for symbols names no target")
	}
	return q, err
}

// queriesToWire builds the request for queries, which are all of one kind.
func queriesToWire(queries []Query) *pb.Request {
	if queries[0].Targets.Empty() {
		m := &pb.GetSlivers{}
		for _, q := range queries {
			m.Items = append(m.Items, &pb.GetSlivers_Item{BlobId: q.ID[:], Axis: pb.Axis(q.Axis), Shards: q.Shards.Bytes()})
		}
		return &pb.Request{Body: &pb.Request_GetSlivers{GetSlivers: m}}
	}
	m := &pb.GetSymbols{Openings: queries[0].Openings}
	for _, q := range queries {
		m.Items = append(m.Items, &pb.GetSymbols_Item{
			BlobId: q.ID[:], Axis: pb.Axis(q.Axis), Sources: q.Shards.Bytes(), Targets: q.Targets.Bytes(),
		})
	}
	return &pb.Request{Body: &pb.Request_GetSymbols{GetSymbols: m}}
}

func proofToWire(meta *codec.Metadata, p *codec.InconsistencyProof) *pb.Disprove {
	id := meta.ID()
	m := &pb.Disprove{BlobId: id[:], Metadata: meta.Bytes(), Axis: pb.Axis(p.Axis), Target: uint32(p.Target)}
	for _, source := range p.Sources {
		m.Sources = append(m.Sources, uint32(source))
	}
	return m
}

// proofFromWire returns the proof without its symbols, which follow the frame as raw bytes.
func proofFromWire(m *pb.Disprove, shards int) (*codec.InconsistencyProof, error) {
	axis, err := axisFromWire(m.GetAxis())
	if err != nil {
		return nil, err
	}
	if want := codec.SliversNeeded(shards, axis.Other()); len(m.GetSources()) != want {
		return nil, Refuse(BadProof, "the proof has %d sources, not %d", len(m.GetSources()), want)
	}
	p := &codec.InconsistencyProof{Axis: axis, Target: codec.SliverIndex(m.GetTarget())}
	highest := m.GetTarget()
	for _, source := range m.GetSources() {
		highest = max(highest, source)
		p.Sources = append(p.Sources, codec.SliverIndex(source))
	}
	if highest >= uint32(shards) {
		return nil, Refuse(BadProof, "the proof names sliver %d of %d", highest, shards)
	}
	return p, nil
}

func statusToWire(s BlobStatus) *pb.BlobStatus {
	if s.Invalid {
		return &pb.BlobStatus{Invalid: eventToWire(s.Event)}
	}
	m := &pb.BlobStatus{
		Deletable: uint32(s.Deletable), DeletableCertified: uint32(s.DeletableCertified),
		CertifiedEpoch: uint32(s.CertifiedEpoch), EndEpoch: uint32(s.End), Size: uint64(s.Size),
	}
	if s.PermanentEnd != 0 {
		m.Permanent = &pb.BlobStatus_Permanent{
			EndEpoch: uint32(s.PermanentEnd), Certified: s.PermanentCertified, Event: eventToWire(s.Event),
		}
	}
	return m
}

func statusFromWire(m *pb.BlobStatus) (BlobStatus, error) {
	if m.GetInvalid() != nil {
		return BlobStatus{Invalid: true, Event: eventFromWire(m.GetInvalid())}, nil
	}
	if m.GetSize() > math.MaxInt64 {
		return BlobStatus{}, errors.New("the status gives an impossible size")
	}
	return BlobStatus{
		PermanentEnd:       chain.Epoch(m.GetPermanent().GetEndEpoch()),
		PermanentCertified: m.GetPermanent().GetCertified(),
		Event:              eventFromWire(m.GetPermanent().GetEvent()),
		Deletable:          int(m.GetDeletable()),
		DeletableCertified: int(m.GetDeletableCertified()),
		CertifiedEpoch:     chain.Epoch(m.GetCertifiedEpoch()),
		End:                chain.Epoch(m.GetEndEpoch()),
		Size:               int64(m.GetSize()),
	}, nil
}
