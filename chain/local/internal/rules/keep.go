package rules

import (
	"bytes"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// A kept object is renewed without being touched, so that an epoch change costs
// the same however many there are: it has no entry in the expiry index, its
// charge is in Usage.kept, and its end is worked out whenever it is read.

func isKept(o *pb.Object) bool { return o.Blob.GetKeptAhead() > 0 }

// renew gives a kept object the end that it has in that epoch.
func renew(o *pb.Object, epoch uint32) {
	if isKept(o) && o.Storage != nil {
		o.Storage.End = epoch + o.Blob.KeptAhead
	}
}

// keep needs no free capacity: the object is charged now, and no later epoch is fuller.
func (s *Step) keep(sender []byte, k *pb.Keep) (*pb.Object, error) {
	o, err := s.live(sender, k.Object, true)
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

// stopKeeping leaves the object the end that it has now.
func (s *Step) stopKeeping(o *pb.Object) {
	dropObject(s.store, o)
	o.Blob.KeptAhead = 0
	s.usage.Kept -= o.Storage.Charge
	s.count(o.Storage.Charge, s.system.Epoch, o.Storage.End)
	putObject(s.store, o)
}

// endsOwnKeeping reports whether a transaction is an owner's, to stop keeping
// its object. That needs no right to write, or a blob whose owner was revoked,
// or was only given it, could never end.
func (s *Step) endsOwnKeeping(tx *Transaction) bool {
	if !tx.Keep.GetOff() {
		return false
	}
	o, err := GetObject(s.store, tx.Keep.Object)
	return err == nil && isKept(o) && bytes.Equal(o.Owner, tx.Sender)
}
