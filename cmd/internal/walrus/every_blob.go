package walrus

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/cmd/internal/cli"
)

// changesAtOnce is enough to keep all of a client's requests to the ledger busy, which then share entries.
const changesAtOnce = 16

func (a *app) extendAll(ctx context.Context, s *session, epochs epochCount) error {
	if _, err := epochs.resolve(s, 0, "epochs-extended"); err != nil {
		return err
	}
	objects, err := s.Stored(ctx)
	if err != nil {
		return err
	}
	folder.Order(objects, folder.Lengthening)
	account, onSui := s.account.(*sui.Account)
	var batched map[chain.ObjectID]batchedExtension
	if onSui {
		batched = extendInBatches(ctx, s, account, objects, epochs)
	}
	// A wallet on Sui sends one transaction at a time in any case.
	alone := func(object chain.Blob) bool { return onSui || folder.MayBeManifest(object.Size) }
	return changeEach(ctx, a, s, objects, alone, func(object chain.Blob) (extendOutput, error) {
		result, done := batched[object.ID]
		if !done {
			result.output, result.err = extendObject(ctx, s, object, epochs, everyBlob)
		}
		if result.err != nil {
			cli.Warnf("cannot extend %s: %v", object.BlobID, result.err)
		}
		return result.output, result.err
	})
}

type batchedExtension struct {
	output extendOutput
	err    error
}

// extendInBatches extends the blobs that are no manifests, many in a transaction. It leaves out a batch
// that was refused for the sake of some of its blobs, so that those are tried one by one.
func extendInBatches(ctx context.Context, s *session, account *sui.Account, objects []chain.Blob, count epochCount) map[chain.ObjectID]batchedExtension {
	var extensions []sui.Extension
	for _, object := range objects {
		most := client.MaxExtension(s.state, object)
		if epochs, err := count.resolve(s, most, "epochs-extended"); err == nil && min(epochs, most) > 0 && !folder.MayBeManifest(object.Size) {
			extensions = append(extensions, sui.Extension{Object: object.ID, Epochs: min(epochs, most)})
		}
	}
	results := map[chain.ObjectID]batchedExtension{}
	refusals := []error{sui.ErrFunds, chain.ErrNoObject, chain.ErrNotOwner, chain.ErrExpired, chain.ErrBadEpochs, chain.ErrNetworkFull}
	for batch := range slices.Chunk(extensions, sui.MaxExtensions) {
		blobs, _, err := account.ExtendMany(ctx, batch)
		stop := ctx.Err() != nil || errors.Is(err, chain.ErrUnavailable)
		if !stop && slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) {
			continue
		}
		for i, e := range batch {
			result := batchedExtension{err: err}
			if err == nil {
				result.output = extendOutput{Epochs: e.Epochs, BlobID: blobs[i].BlobID, End: blobs[i].Storage.End}
			}
			results[e.Object] = result
		}
		if stop {
			break
		}
	}
	return results
}

// changeEach calls change for each blob, and prints the results in order. change prints its own failure.
func changeEach[B any, O interface{ describe(*page, *chain.State) }](ctx context.Context, a *app, s *session, blobs []B, alone func(B) bool, change func(B) (O, error)) error {
	outputs := changeMany(ctx, blobs, alone, change)
	return errors.Join(a.show(outputs, func(p *page) {
		for _, output := range outputs {
			output.describe(p, s.state)
		}
		if len(blobs) == 0 {
			p.line("Account %s has no blobs.", s.account.Address())
		}
	}), someFailed(len(blobs)-len(outputs), len(blobs), "blob"))
}

// changeMany returns the outputs of the changes that succeeded. Several run at once, but one for which alone is true
// comes after all before it and before all after it. A failure stops no other, unless the chain is unavailable.
func changeMany[B, O any](ctx context.Context, blobs []B, alone func(B) bool, change func(B) (O, error)) []O {
	outputs, succeeded := make([]O, len(blobs)), make([]bool, len(blobs))
	var unavailable atomic.Bool
	stopped := func() bool { return ctx.Err() != nil || unavailable.Load() }
	try := func(i int) error {
		if !stopped() {
			output, err := change(blobs[i])
			if outputs[i], succeeded[i] = output, err == nil; errors.Is(err, chain.ErrUnavailable) {
				unavailable.Store(true)
			}
		}
		return nil
	}
	var running errgroup.Group
	running.SetLimit(changesAtOnce)
	for i := 0; i < len(blobs) && !stopped(); i++ {
		if i == 0 || alone(blobs[i]) { // the first shows whether the chain is there at all
			_ = running.Wait()
			_ = try(i)
		} else {
			running.Go(func() error { return try(i) })
		}
	}
	_ = running.Wait()
	done := outputs[:0]
	for i, output := range outputs {
		if succeeded[i] {
			done = append(done, output)
		}
	}
	return done
}
