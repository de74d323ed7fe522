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

// statusTimeout bounds the search for another owner's copy. If it times out, the blob is just stored again.
const statusTimeout = 3 * time.Second

// findExisting looks for a blob object that this write can finish or extend, or that makes it unnecessary.
// It sets the result's End only if nothing is left to do.
func (w *write) findExisting(ctx context.Context, state *chain.State) error {
	objects, err := w.recallBlobs(ctx, w.result.ID)
	if err != nil {
		return fmt.Errorf("look for the blob on chain: %w", err)
	}
	objects = slices.DeleteFunc(unexpired(state, objects), func(b chain.Blob) bool { return b.Deletable == w.options.Permanent })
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
