package rules

import (
	"bytes"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// An epoch change renews kept objects without writing to them, so it costs the same however many there are. A
// kept object has no entry in the expiry index, its charge is in Usage.Kept, and renew computes its end on each read.

func isKept(o *pb.Object) bool { return o.Blob.GetKeptAhead() > 0 }

// renew gives a kept object the end that it has in that epoch.
func renew(o *pb.Object, epoch uint32) {
	if isKept(o) && o.Storage != nil {
		o.Storage.End = epoch + o.Blob.KeptAhead
	}
}

// keep starts or ends an object's renewals. It needs no free capacity, because the object already counts in
// this epoch and no later epoch is fuller.
func (s *Step) keep(sender []byte, k *pb.Keep) (*pb.Object, error) {
	o, err := s.ownedUnexpired(sender, k.Object, true)
	switch {
	case err != nil:
		return nil, err
	case isKept(o) != k.Off:
		return o, nil
	case k.Off:
		s.stopKeeping(o)
	case o.Blob.CertifiedEpoch == 0:
		return nil, fmt.Errorf("%w: store the blob again to finish it", chain.ErrNotCertified)
	default:
		if err := s.checkValid(o.Blob.BlobId); err != nil {
			return nil, err
		}
		s.startKeeping(o)
	}
	s.emit(blobEvent(pb.Event_EXTENDED, o))
	return o, nil
}

func (s *Step) startKeeping(o *pb.Object) {
	dropObject(s.store, o)
	charge := o.Storage.Charge
	s.usage.Kept += charge
	s.release(o.Storage, 0)
	o.Storage.Charge, o.Blob.KeptAhead = charge, s.net.MaxEpochsAhead
	renew(o, s.system.Epoch)
	putObject(s.store, o)
}

// stopKeeping makes a kept object an ordinary one, which expires at the end that it has in this epoch.
func (s *Step) stopKeeping(o *pb.Object) {
	dropObject(s.store, o)
	o.Blob.KeptAhead = 0
	s.usage.Kept -= o.Storage.Charge
	s.addUsage(o.Storage.Charge, s.system.Epoch, o.Storage.End)
	putObject(s.store, o)
}

// endsOwnKeeping reports whether tx is an owner's request to stop keeping its object. That needs no right to
// write: otherwise a blob could never expire if its owner was revoked, or got it by transfer and was never allowed.
func (s *Step) endsOwnKeeping(tx *Transaction) bool {
	if !tx.Keep.GetOff() {
		return false
	}
	o, err := GetObject(s.store, tx.Keep.Object)
	return err == nil && isKept(o) && bytes.Equal(o.Owner, tx.Sender)
}
