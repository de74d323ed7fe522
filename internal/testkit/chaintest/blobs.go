package chaintest

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// holds waits until an account's objects for one blob ID are exactly want, in any order.
func (s *suite) holds(account chain.Account, of chain.Blob, want ...chain.Blob) {
	s.Helper()
	Eventually(s, func() error {
		got, err := account.BlobsWithID(s.ctx, of.BlobID)
		all, allErr := account.Blobs(s.ctx)
		all = slices.DeleteFunc(all, func(b chain.Blob) bool { return b.BlobID != of.BlobID })
		missing := func(b chain.Blob) bool { return !slices.Contains(got, b) || !slices.Contains(all, b) }
		if len(got) != len(want) || len(all) != len(want) || slices.ContainsFunc(want, missing) {
			err = errors.Join(err, fmt.Errorf("BlobsWithID has %+v and Blobs %+v, want %+v", got, all, want))
		}
		return errors.Join(err, allErr)
	})
}

func (s *suite) reserved(storage chain.Storage, want bool) {
	s.Helper()
	Eventually(s, func() error {
		got, err := s.Owner.Reservations(s.ctx)
		if err == nil && slices.Contains(got, storage) != want {
			err = fmt.Errorf("reservations are %+v; want %+v among them: %v", got, storage, want)
		}
		return err
	})
}

func blobLifeCycle(s *suite) {
	now, r := s.state().Epoch, Registration(5000, 2, true)
	blob, receipt, err := s.Owner.Register(s.ctx, r)
	s.ok(err)
	want := chain.Blob{
		ID: blob.ID, BlobID: r.BlobID, Size: r.Size, RegisteredEpoch: now, Deletable: true,
		Storage: chain.Storage{ID: blob.Storage.ID, Start: now, End: now + 2, Size: s.encodedSize(r.Size)},
	}
	equal(s, "registered", blob, want)
	s.expect(receipt, now, chain.BlobRegistered{BlobID: r.BlobID, Object: blob.ID, Size: r.Size, End: now + 2, Deletable: true})

	blob, receipt, err = s.Owner.Certify(s.ctx, blob.ID, s.confirm(blob))
	s.ok(err)
	want.CertifiedEpoch = now
	equal(s, "certified", blob, want)
	s.expect(receipt, now, chain.BlobCertified{BlobID: r.BlobID, Object: blob.ID, End: now + 2, Deletable: true})

	blob, receipt, err = s.Owner.Extend(s.ctx, blob.ID, 1)
	s.ok(err)
	want.Storage.End++
	equal(s, "extended", blob, want)
	s.expect(receipt, now, chain.BlobCertified{BlobID: r.BlobID, Object: blob.ID, End: now + 3, Deletable: true, Extension: true})
	Eventually(s, func() error {
		if got, err := s.Reader.Blob(s.ctx, blob.ID); got != want {
			return errors.Join(err, fmt.Errorf("read %+v, want %+v", got, want))
		}
		return nil
	})

	twin := s.register(r)
	s.holds(s.Owner, blob, blob, twin)
	s.newEvents()

	storage, receipt, err := s.Owner.Delete(s.ctx, blob.ID)
	s.ok(err)
	equal(s, "freed storage", storage, want.Storage)
	s.expect(receipt, now, chain.BlobDeleted{BlobID: r.BlobID, Object: blob.ID})
	s.holds(s.Owner, blob, twin)
	s.reserved(storage, true)
	Eventually(s, func() error {
		if _, err := s.Reader.Blob(s.ctx, blob.ID); !errors.Is(err, chain.ErrNoObject) {
			return errors.Join(errors.New("a deleted object is not ErrNoObject"), err)
		}
		return nil
	})
	r.Storage = storage.ID
	equal(s, "reused storage", s.register(r).Storage, storage)
}

func reservationsAreUsedOnce(s *suite) {
	state := s.state()
	size := s.encodedSize(1)
	storage, _, err := s.Owner.Reserve(s.ctx, size, 3)
	s.ok(err)
	equal(s, "reservation", storage, chain.Storage{ID: storage.ID, Start: state.Epoch, End: state.Epoch + 3, Size: size})
	s.reserved(storage, true)
	_, err = s.Reader.Blob(s.ctx, storage.ID)
	s.refused("a reservation read as a blob", err, chain.ErrNoObject)

	large, small := Registration(codec.MaxBlobSize(state.Shards), 0, false), Registration(1, 0, false)
	large.Storage, small.Storage = storage.ID, storage.ID
	s.refused("too large a blob", errOf(s.Owner.Register(s.ctx, large)), chain.ErrStorageTooSmall)
	s.refused("another's reservation", errOf(s.Other.Register(s.ctx, small)), chain.ErrNotOwner)
	equal(s, "the blob's storage", s.register(small).Storage, storage)
	s.reserved(storage, false)
	s.refused("a used reservation", errOf(s.Owner.Register(s.ctx, small)), chain.ErrNoObject)
}

func badRegistrationsAreRefused(s *suite) {
	most := s.state().MaxEpochsAhead
	s.refused("no epochs", errOf(s.Owner.Register(s.ctx, Registration(1, 0, false))), chain.ErrBadEpochs)
	s.refused("too many epochs", errOf(s.Owner.Register(s.ctx, Registration(1, most+1, false))), chain.ErrBadEpochs)
	s.refused("a reservation for no epochs", errOf(s.Owner.Reserve(s.ctx, 1, 0)), chain.ErrBadEpochs)
	s.refused("an empty reservation", errOf(s.Owner.Reserve(s.ctx, 0, 1)), chain.ErrBadSize)
	wrong := Registration(1, 1, false)
	wrong.Size++
	s.refused("the wrong size", errOf(s.Owner.Register(s.ctx, wrong)), chain.ErrBlobIDMismatch)
	equal(s, "events of refused transactions", s.newEvents(), nil)
	s.register(Registration(0, most, false))
}

func onlyAQuorumCertifies(s *suite) {
	state := s.state()
	quorum := chain.Quorum(state.Shards)
	blob, other := s.register(Registration(1, 1, true)), s.register(Registration(1, 1, true))
	s.newEvents()
	good, light := s.confirm(blob), s.sign(Confirmation(state.Epoch, blob), 1)
	asPermanent, otherObject := blob, blob
	asPermanent.Deletable, otherObject.ID = false, other.ID
	for what, cert := range map[string]chain.Certificate{
		"signers that did not sign":   {Message: good.Message, Signature: light.Signature, Signers: good.Signers},
		"another message's signature": {Message: good.Message, Signature: s.confirm(other).Signature, Signers: good.Signers},
		"too long a bitmap":           {Message: good.Message, Signature: good.Signature, Signers: append(slices.Clone(good.Signers), 0)},
		"another blob":                s.confirm(other),
		"another object":              s.confirm(otherObject),
		"a permanent blob":            s.confirm(asPermanent),
		"an attestation":              s.sign(chain.Attestation{Epoch: state.Epoch, BlobID: blob.BlobID}.Bytes(), quorum),
	} {
		s.refused(what, errOf(s.Owner.Certify(s.ctx, blob.ID, cert)), chain.ErrBadCertificate)
	}
	s.refused("one signer", errOf(s.Owner.Certify(s.ctx, blob.ID, light)), chain.ErrUnderweight)
	equal(s, "events of refused certificates", s.newEvents(), nil)
	s.ok(errOf(s.Owner.Certify(s.ctx, blob.ID, good)))
	s.refused("the second time", errOf(s.Owner.Certify(s.ctx, blob.ID, good)), chain.ErrAlreadyCertified)
}

func lifetimeRules(s *suite) {
	most := s.state().MaxEpochsAhead
	permanent, pending := s.store(1, false), s.register(Registration(1, 1, true))
	s.refused("deleting a permanent blob", errOf(s.Owner.Delete(s.ctx, permanent.ID)), chain.ErrNotDeletable)
	s.refused("extending before certifying", errOf(s.Owner.Extend(s.ctx, pending.ID, 1)), chain.ErrNotCertified)
	s.refused("extending by nothing", errOf(s.Owner.Extend(s.ctx, permanent.ID, 0)), chain.ErrBadEpochs)
	s.refused("extending too far", errOf(s.Owner.Extend(s.ctx, permanent.ID, most)), chain.ErrBadEpochs)
	s.ok(errOf(s.Owner.Extend(s.ctx, permanent.ID, most-1)))
	s.ok(errOf(s.Owner.Delete(s.ctx, pending.ID)))
	s.refused("deleting twice", errOf(s.Owner.Delete(s.ctx, pending.ID)), chain.ErrNoObject)
}

func transferChangesTheOwner(s *suite) {
	blob := s.store(1, true)
	s.refused("another's blob", errOf(s.Other.Delete(s.ctx, blob.ID)), chain.ErrNotOwner)
	_, err := s.Owner.Transfer(s.ctx, blob.ID, s.Other.Address())
	s.ok(err)
	s.holds(s.Owner, blob)
	s.holds(s.Other, blob, blob)
	s.refused("a blob given away", errOf(s.Owner.Extend(s.ctx, blob.ID, 1)), chain.ErrNotOwner)
	s.ok(errOf(s.Other.Delete(s.ctx, blob.ID)))
}

func concurrentUse(s *suite) {
	r, blobs := Registration(1, 1, true), make([]chain.Blob, 8)
	var group errgroup.Group
	for i := range blobs {
		group.Go(func() (err error) {
			blobs[i], _, err = s.Owner.Register(s.ctx, r)
			return err
		})
	}
	s.ok(group.Wait())
	s.holds(s.Owner, blobs[0], blobs...)
	equal(s, "number of events", len(s.newEvents()), len(blobs))
}
