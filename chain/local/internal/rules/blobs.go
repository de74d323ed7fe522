package rules

import (
	"bytes"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/codec"
)

func (s *Step) newID(kind string) []byte {
	id := Hash(kind, s.cause)
	return id[:]
}

// newStorage checks a size and a lifetime, and returns a reservation for them. The caller must charge it.
func (s *Step) newStorage(size uint64, epochs uint32) (*pb.Storage, error) {
	if size == 0 {
		return nil, fmt.Errorf("%w: a reservation needs at least one byte", chain.ErrBadSize)
	}
	if epochs == 0 || epochs > s.net.MaxEpochsAhead {
		return nil, fmt.Errorf("%w: %d were asked for; use 1 to %d", chain.ErrBadEpochs, epochs, s.net.MaxEpochsAhead)
	}
	return &pb.Storage{Id: s.newID("storage"), Start: s.system.Epoch, End: s.system.Epoch + epochs, Size: size}, nil
}

func (s *Step) reserve(sender []byte, r *pb.Reserve) (*pb.Object, error) {
	largest, err := codec.NewLayout(s.net.Shards, codec.MaxBlobSize(s.net.Shards))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", chain.ErrBadSize, err)
	}
	if most := uint64(largest.EncodedSize()); r.Size > most {
		return nil, fmt.Errorf("%w: a reservation holds one blob, and the largest takes %d bytes encoded; ask for no more", chain.ErrBadSize, most)
	}
	storage, err := s.newStorage(r.Size, r.Epochs)
	if err != nil {
		return nil, err
	}
	storage.Charge = s.storedBytes(r.Size)
	if err := s.charge(storage.Charge, storage.Start, storage.End); err != nil {
		return nil, err
	}
	o := &pb.Object{Id: storage.Id, Owner: sender, Storage: storage}
	putObject(s.store, o)
	return o, nil
}

// owned returns the sender's blob object of that ID or, if blob is false, its reservation.
func (s *Step) owned(sender, id []byte, blob bool) (*pb.Object, error) {
	o, err := GetObject(s.store, id)
	switch {
	case err != nil:
		return nil, err
	case blob && o.Blob == nil:
		return nil, fmt.Errorf("%w: 0x%x is a reservation, not a blob object", chain.ErrNoObject, id)
	case !blob && o.Blob != nil:
		return nil, fmt.Errorf("%w: 0x%x is a blob object, not a reservation", chain.ErrNoObject, id)
	case !bytes.Equal(o.Owner, sender):
		return nil, fmt.Errorf("%w: 0x%x is owned by 0x%x; use that account's wallet", chain.ErrNotOwner, id, o.Owner)
	}
	return o, nil
}

// ownedUnexpired is owned for an object that must not have expired.
func (s *Step) ownedUnexpired(sender, id []byte, blob bool) (*pb.Object, error) {
	o, err := s.owned(sender, id, blob)
	if err == nil && o.Storage.End <= s.system.Epoch {
		return nil, fmt.Errorf("%w: 0x%x ended with the start of epoch %d, and this is epoch %d; store the blob again", chain.ErrExpired, id, o.Storage.End, s.system.Epoch)
	}
	return o, err
}

func (s *Step) checkValid(blobID []byte) error {
	if s.store.Get(tableInvalid.key(blobID)) != nil {
		return fmt.Errorf("%w: nodes proved that %s is not correctly encoded; encode the data again", chain.ErrInvalidBlob, codec.BlobID(blobID))
	}
	return nil
}

func (s *Step) register(sender []byte, r *pb.Register) (*pb.Object, error) {
	layout, err := codec.NewLayout(s.net.Shards, r.Size)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", chain.ErrBadSize, err)
	}
	id := codec.NewBlobID(r.Size, [32]byte(r.Root))
	if id != codec.BlobID(r.BlobId) {
		return nil, fmt.Errorf("%w: they give %s, not %s", chain.ErrBlobIDMismatch, id, codec.BlobID(r.BlobId))
	}
	if err := s.checkValid(r.BlobId); err != nil {
		return nil, err
	}
	attributes, err := s.firstAttributes(r)
	if err != nil {
		return nil, err
	}
	storage, err := s.takeStorage(sender, r, uint64(layout.EncodedSize()), attributesCharge(attributes))
	if err != nil {
		return nil, err
	}
	o := &pb.Object{Id: s.newID("blob"), Owner: sender, Storage: storage, Blob: &pb.Blob{
		BlobId: r.BlobId, Size: uint64(r.Size), Deletable: r.Deletable, RegisteredEpoch: s.system.Epoch, RegisteredBy: s.cause,
	}}
	putObject(s.store, o)
	if len(attributes) > 0 {
		s.store.Put(tableAttributes.key(o.Id), attributes)
	}
	s.emit(blobEvent(pb.Event_REGISTERED, o))
	return o, nil
}

// takeStorage buys, or uses up, the reservation for a blob of that encoded size, and charges extra bytes with it.
func (s *Step) takeStorage(sender []byte, r *pb.Register, size, extra uint64) (*pb.Storage, error) {
	if len(r.Storage) == 0 {
		storage, err := s.newStorage(size, r.Epochs)
		if err != nil {
			return nil, err
		}
		storage.Charge = s.storedBytes(size) + extra
		return storage, s.charge(storage.Charge, storage.Start, storage.End)
	}
	o, err := s.ownedUnexpired(sender, r.Storage, false)
	if err != nil {
		return nil, err
	}
	if o.Storage.Size < size {
		return nil, fmt.Errorf("%w: it has %d bytes, and the encoded blob has %d", chain.ErrStorageTooSmall, o.Storage.Size, size)
	}
	need, released := o.Storage.Charge+extra, o.Storage.Charge == minCharge
	if released { // deleting its blob released the rest of the charge
		need = s.storedBytes(size) + extra
	}
	if released || extra > 0 {
		if err := s.charge(need-o.Storage.Charge, s.system.Epoch, o.Storage.End); err != nil {
			return nil, err
		}
		o.Storage.Charge = need
	}
	dropObject(s.store, o)
	return o.Storage, nil
}

// checkCertificate verifies a certificate of the given epoch. It checks the epoch first, because another
// committee's certificate would also fail on its bitmap or signature, with a misleading error.
func (s *Step) checkCertificate(c *pb.Certificate, epoch chain.Epoch, weight int) error {
	if uint32(epoch) != s.system.Epoch {
		return fmt.Errorf("%w: the certificate is of epoch %d, and this is epoch %d; collect signatures from the current committee", chain.ErrWrongEpoch, epoch, s.system.Epoch)
	}
	return s.cachedRoster().current.Verify(chain.Certificate{Message: c.Message, Signature: chain.Signature(c.Signature), Signers: c.Signers}, weight)
}

func (s *Step) certify(sender []byte, c *pb.Certify) (*pb.Object, error) {
	got, err := chain.ParseConfirmation(c.Certificate.Message)
	if err != nil {
		return nil, err
	}
	if err := s.checkCertificate(c.Certificate, got.Epoch, chain.Quorum(s.net.Shards)); err != nil {
		return nil, err
	}
	return s.certifyConfirmed(sender, c, got)
}

// certifyConfirmed is the rest of certify, for a confirmation whose signatures have been checked.
func (s *Step) certifyConfirmed(sender []byte, c *pb.Certify, got chain.Confirmation) (*pb.Object, error) {
	o, err := s.ownedUnexpired(sender, c.Object, true)
	if err != nil {
		return nil, err
	}
	want := chain.Confirmation{Epoch: got.Epoch, BlobID: codec.BlobID(o.Blob.BlobId)}
	if o.Blob.Deletable {
		want.Object = chain.ObjectID(o.Id)
	}
	switch {
	case got.BlobID != want.BlobID:
		return nil, fmt.Errorf("%w: it confirms blob %s, and the object is for %s", chain.ErrBadCertificate, got.BlobID, want.BlobID)
	case got != want:
		return nil, fmt.Errorf("%w: a deletable blob's confirmation must name its object, and a permanent blob's none", chain.ErrBadCertificate)
	case o.Blob.CertifiedEpoch != 0:
		return nil, fmt.Errorf("%w: since epoch %d", chain.ErrAlreadyCertified, o.Blob.CertifiedEpoch)
	}
	if err := s.checkValid(o.Blob.BlobId); err != nil {
		return nil, err
	}
	s.store.Delete(tablePending.key(o.Owner, o.Id))
	if len(o.Blob.Registrant) > 0 {
		s.store.Delete(tablePending.key(o.Blob.Registrant, o.Id))
	}
	o.Blob.CertifiedEpoch, o.Blob.CertifiedBy, o.Blob.Registrant = s.system.Epoch, s.cause, nil
	s.store.Put(tableObject.key(o.Id), Encode(o))
	if c.Keep && s.rules() >= keeping {
		s.startKeeping(o)
	}
	s.emit(blobEvent(pb.Event_CERTIFIED, o))
	return o, nil
}

func (s *Step) extend(sender []byte, e *pb.Extend) (*pb.Object, error) {
	o, err := s.ownedUnexpired(sender, e.Object, true)
	if err != nil {
		return nil, err
	}
	if o.Blob.CertifiedEpoch == 0 {
		return nil, fmt.Errorf("%w: store the blob again to finish it, then extend it", chain.ErrNotCertified)
	}
	if isKept(o) && e.Epochs > 0 {
		return o, nil // a kept object already has the latest end allowed
	}
	if room := s.system.Epoch + s.net.MaxEpochsAhead - o.Storage.End; e.Epochs == 0 || e.Epochs > room {
		return nil, fmt.Errorf("%w: an extension by %d was asked for; storage can end at most %d epochs from now, which leaves room for %d more",
			chain.ErrBadEpochs, e.Epochs, s.net.MaxEpochsAhead, room)
	}
	if err := s.checkValid(o.Blob.BlobId); err != nil {
		return nil, err
	}
	if s.rules() >= keeping {
		// Free capacity need not be checked: the bytes count in this epoch already, and no later epoch is fuller.
		s.addUsage(o.Storage.Charge, o.Storage.End, o.Storage.End+e.Epochs)
	} else if err := s.charge(o.Storage.Charge, o.Storage.End, o.Storage.End+e.Epochs); err != nil {
		return nil, fmt.Errorf("%w. Once the founder has run `walrus upgrade-network`, extending a stored blob needs no free capacity", err)
	}
	dropObject(s.store, o)
	o.Storage.End += e.Epochs
	putObject(s.store, o)
	s.emit(blobEvent(pb.Event_EXTENDED, o))
	return o, nil
}

// delete turns a blob object back into a reservation, and lowers its charge to minCharge. Unlike on Sui
// nothing was paid, and with the full charge empty disks could count as full until the reservation ends.
func (s *Step) delete(sender []byte, d *pb.Delete) (*pb.Object, error) {
	o, err := s.ownedUnexpired(sender, d.Object, true)
	if err != nil {
		return nil, err
	}
	switch {
	case !o.Blob.Deletable && isKept(o):
		return nil, fmt.Errorf("%w: it cannot be deleted; after `walrus keep --off` it expires in %d epochs", chain.ErrNotDeletable, s.net.MaxEpochsAhead)
	case !o.Blob.Deletable:
		return nil, fmt.Errorf("%w: it cannot be deleted, and stays until epoch %d begins", chain.ErrNotDeletable, o.Storage.End)
	case isKept(o):
		s.stopKeeping(o)
	}
	s.destroy(o)
	s.emit(blobEvent(pb.Event_DELETED, o))
	s.release(o.Storage, minCharge)
	reservation := &pb.Object{Id: o.Storage.Id, Owner: sender, Storage: o.Storage}
	putObject(s.store, reservation)
	return reservation, nil
}

func (s *Step) transfer(sender []byte, t *pb.Transfer) (*pb.Object, error) {
	o, err := s.owned(sender, t.Object, true)
	if err != nil {
		return nil, err
	}
	dropObject(s.store, o)
	if o.Blob.CertifiedEpoch == 0 && len(o.Blob.Registrant) == 0 {
		o.Blob.Registrant = sender // so that revoking the sender still drops the object
	}
	o.Owner = t.To
	putObject(s.store, o)
	return o, nil
}

func (s *Step) invalidate(c *pb.Certificate) error {
	a, err := chain.ParseAttestation(c.Message)
	if err != nil {
		return err
	}
	if err := s.checkCertificate(c, a.Epoch, chain.OneHonest(s.net.Shards)); err != nil {
		return err
	}
	if key := tableInvalid.key(a.BlobID[:]); s.store.Get(key) == nil {
		s.store.Put(key, Encode(&pb.Invalid{Epoch: s.system.Epoch, Transaction: s.cause}))
	}
	s.emit(&pb.Event{Kind: pb.Event_INVALID, BlobId: a.BlobID[:]})
	return nil
}
