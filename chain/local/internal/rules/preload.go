package rules

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/codec"
)

// Preload registers and certifies a deletable blob by the rules, but with no transaction, signature or event.
// It is for tests and benchmarks, which could not wait for a million pairings. No replica can replay such an entry.
func (s *Step) Preload(owner []byte, size int64, root [32]byte, epochs uint32, keep bool) (*pb.Object, error) {
	id, cause, events := codec.NewBlobID(size, root), s.cause, s.events
	defer func() { s.cause, s.events = cause, events }()
	digest := Hash("preload", cause, owner, id[:])
	s.cause = digest[:]
	o, err := s.register(owner, &pb.Register{BlobId: id[:], Root: root[:], Size: size, Deletable: true, Epochs: epochs})
	if err != nil {
		return nil, err
	}
	confirmed := chain.Confirmation{Epoch: chain.Epoch(s.system.Epoch), BlobID: id, Object: chain.ObjectID(o.Id)}
	return s.certifyConfirmed(owner, &pb.Certify{Object: o.Id, Keep: keep}, confirmed)
}
