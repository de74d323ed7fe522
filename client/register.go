package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
)

// statusTimeout bounds the question to the members whether a blob is stored already. A store can do without the answer.
const statusTimeout = 3 * time.Second

// findExisting looks for a blob object that this write can finish or extend, or that makes it unnecessary.
// It sets the result's End only if nothing is left to do.
func (w *write) findExisting(ctx context.Context, state *chain.State) error {
	objects, err := w.ownObjects(ctx, state)
	if err != nil {
		return fmt.Errorf("look for the blob on chain: %w", err)
	}
	if len(objects) > 0 {
		best := Objects(objects).Longest()
		w.result.Object = best
		switch certified, lasts := best.CertifiedEpoch != 0, w.lasts(best); {
		case certified && lasts:
			w.result.Outcome, w.result.End, w.result.Event = AlreadyCertified, best.Storage.End, w.certification(ctx, state, best)
		case certified:
			w.result.Outcome = Extended
		case lasts, w.options.Keep:
			w.result.Outcome = Resumed
		default:
			w.result.Outcome = ResumedAndExtended
		}
		return nil
	}
	if !w.options.Permanent || w.options.Keep {
		return nil // only an object of its own lets the account delete or keep the blob
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	if status, err := w.status(ctx, state.Current, w.result.ID); err == nil && status.PermanentCertified && status.PermanentEnd >= w.end {
		w.result.Outcome, w.result.End, w.result.Event = AlreadyCertified, status.PermanentEnd, status.Event
	}
	return nil
}

// ownObjects returns the account's unexpired objects for the blob that have the persistence asked for. Where that
// means reading all the account's objects, it does so only if one that is not recalled could save a payment.
func (w *write) ownObjects(ctx context.Context, state *chain.State) ([]chain.Blob, error) {
	usable := func(objects []chain.Blob) []chain.Blob {
		return slices.DeleteFunc(unexpired(state, objects), func(b chain.Blob) bool { return b.Deletable == w.options.Permanent })
	}
	if recaller, ok := w.account.(chain.Recaller); ok {
		objects, complete, err := recaller.RecallBlobs(ctx, w.result.ID)
		objects = usable(objects)
		enough := slices.ContainsFunc(objects, func(b chain.Blob) bool { return b.CertifiedEpoch != 0 && w.lasts(b) })
		if err != nil || complete || enough || !w.mayHaveOthers(ctx, state, objects) {
			return objects, err
		}
	}
	objects, err := w.account.BlobsWithID(ctx, w.result.ID)
	return usable(objects), err
}

// mayHaveOthers asks the members whether any account has an object that could be better than the recalled ones.
func (w *write) mayHaveOthers(ctx context.Context, state *chain.State, recalled []chain.Blob) bool {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	status, err := w.status(ctx, state.Current, w.result.ID)
	switch {
	case err != nil:
		return true
	case !w.options.Permanent:
		return status.Deletable > len(recalled)
	}
	return status.PermanentEnd != 0 && !slices.ContainsFunc(recalled, func(b chain.Blob) bool {
		return b.Storage.End == status.PermanentEnd && (b.CertifiedEpoch != 0) == status.PermanentCertified
	})
}

func (w *write) register(ctx context.Context, state *chain.State) error {
	meta := w.meta
	registration := chain.Registration{BlobID: meta.ID(), Root: meta.Root(), Size: meta.Layout().Size(), Deletable: !w.options.Permanent}
	if w.options.ReuseStorage {
		spare, err := w.spareStorage(ctx, state)
		if err != nil {
			return err
		}
		if spare != (chain.ObjectID{}) {
			reusing := registration
			reusing.Storage = spare
			// If another store has just taken the reservation, buy one after all.
			if err := w.submit(ctx, reusing, ReusedStorage); !errors.Is(err, chain.ErrNoObject) {
				return err
			}
		}
	}
	registration.Epochs = w.options.Epochs
	return w.submit(ctx, registration, Registered)
}

func (w *write) submit(ctx context.Context, registration chain.Registration, outcome Outcome) error {
	object, receipt, err := w.registerObject(ctx, registration)
	if err != nil {
		return fmt.Errorf("register the blob: %w", err)
	}
	w.result.Object, w.result.Outcome = object, outcome
	w.result.EpochsBought, w.result.Cost = registration.Epochs, receipt.Cost
	return nil
}

// spareStorage returns the smallest of someReservations that fits the blob, or the zero ID.
func (w *write) spareStorage(ctx context.Context, state *chain.State) (chain.ObjectID, error) {
	spares, err := w.someReservations(ctx)
	if err != nil {
		return chain.ObjectID{}, fmt.Errorf("list spare storage: %w", err)
	}
	spares = slices.DeleteFunc(spares, func(s chain.Storage) bool {
		return s.Size < uint64(w.result.EncodedSize) || s.Start > state.Epoch || s.End < w.end
	})
	if len(spares) == 0 {
		return chain.ObjectID{}, nil
	}
	return slices.MinFunc(spares, func(a, b chain.Storage) int {
		return cmp.Or(cmp.Compare(a.Size, b.Size), cmp.Compare(a.End, b.End))
	}).ID, nil
}
