package walrus

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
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

func mayBeManifest(object chain.Blob) bool { return folder.MayBeManifest(object.Size) }

func (a *app) extendAll(ctx context.Context, s *session, epochs epochCount) error {
	if _, err := epochs.resolve(s, 0, "epochs-extended"); err != nil {
		return err
	}
	extendOne := func(object chain.Blob) (extendOutput, error) {
		output, err := extendObject(ctx, s, object, epochs, everyBlob)
		if err != nil {
			cli.Warnf("cannot extend %s: %v", object.BlobID, err)
		}
		return output, err
	}
	return changeAll(ctx, a, s, folder.Lengthening, func(objects []chain.Blob) ([]extendOutput, bool) {
		if account, onSui := s.account.(*sui.Account); onSui {
			return extendOnSui(ctx, s, account, objects, epochs, extendOne)
		}
		return changeMany(ctx, objects, mayBeManifest, extendOne)
	})
}

// manyExtender is a *sui.Account.
type manyExtender interface {
	ExtendMany(context.Context, []sui.Extension) ([]chain.Blob, chain.Receipt, error)
}

// extendOnSui is changeMany with many extensions in a transaction. extendOne gets the manifests, the blobs that
// need no extension, and those of a transaction that was refused for the sake of some of them.
func extendOnSui(ctx context.Context, s *session, account manyExtender, objects []chain.Blob, count epochCount, extendOne func(chain.Blob) (extendOutput, error)) (done []extendOutput, stop bool) {
	refusals := []error{sui.ErrFunds, chain.ErrNoObject, chain.ErrNotOwner, chain.ErrExpired, chain.ErrBadEpochs, chain.ErrNetworkFull}
	for chunk := range slices.Chunk(objects, sui.MaxExtensions) {
		var extensions []sui.Extension
		var together, single []chain.Blob
		for _, object := range chunk {
			most := client.MaxExtension(s.state, object)
			if epochs, err := count.resolve(s, most, "epochs-extended"); err == nil && min(epochs, most) > 0 && !mayBeManifest(object) {
				extensions, together = append(extensions, sui.Extension{Object: object.ID, Epochs: min(epochs, most)}), append(together, object)
			} else {
				single = append(single, object)
			}
		}
		if len(extensions) > 0 {
			blobs, _, err := account.ExtendMany(ctx, extensions)
			for i, blob := range blobs {
				done = append(done, extendOutput{Epochs: extensions[i].Epochs, BlobID: blob.BlobID, End: blob.Storage.End})
			}
			stop = ctx.Err() != nil || errors.Is(err, chain.ErrUnavailable)
			if !stop && slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) {
				single = chunk
			} else if err != nil {
				for _, object := range together {
					cli.Warnf("cannot extend %s: %v", object.BlobID, err)
				}
			}
		}
		if !stop {
			var more []extendOutput
			// A wallet on Sui sends one transaction at a time in any case.
			more, stop = changeMany(ctx, single, func(chain.Blob) bool { return true }, extendOne)
			done = append(done, more...)
		}
		if stop {
			break
		}
	}
	return done, stop
}

// changeOutput is what is printed for one blob. It must have a fixed size, as package binary asks.
type changeOutput interface{ describe(*page, *chain.State) }

// changeAll passes the account's stored blobs to apply, a batch at a time, until that says stop. It prints
// the results only then, so that a pipe that closes early leaves no blob unchanged.
func changeAll[O changeOutput](ctx context.Context, a *app, s *session, change folder.Change, apply func([]chain.Blob) (done []O, stop bool)) error {
	stored, err := sortStored(s.ListPages(ctx, false), change, listBuffer)
	defer stored.close()
	if err != nil {
		return err
	} else if stored.count == 0 {
		return a.show([]O{}, func(p *page) { p.line("Account %s has no blobs.", s.account.Address()) })
	}
	results, changed := listBuffer(), 0
	defer func() { _ = results.Close() }()
	var failure error
	for objects, err := range stored.batches() {
		if failure = err; err != nil {
			break
		}
		done, stop := apply(objects)
		if failure = binary.Write(results, binary.LittleEndian, done); failure != nil {
			failure = fmt.Errorf("%d more blobs were changed than are shown: %w", len(done), failure)
			break
		}
		if changed += len(done); stop {
			break
		}
	}
	var unread error
	r := io.NewSectionReader(results, 0, results.Size())
	err = showChanges(a, s, func(yield func(O) bool) {
		for left := changed; left > 0; left -= listBatch {
			outputs := make([]O, min(left, listBatch))
			if unread = binary.Read(r, binary.LittleEndian, outputs); unread != nil || slices.ContainsFunc(outputs, func(o O) bool { return !yield(o) }) {
				return
			}
		}
	})
	return errors.Join(err, unread, failure, someFailed(stored.count-changed, stored.count, "blob"))
}

func showChanges[O changeOutput](a *app, s *session, outputs iter.Seq[O]) error {
	if a.json {
		return printJSONList(outputs, func(output O) O { return output })
	}
	for output := range outputs {
		if err := printPage(func(p *page) { output.describe(p, s.state) }); err != nil {
			return err
		}
	}
	return nil
}

// changeMany returns the outputs of the changes that succeeded. Several run at once, but one for which alone is true
// comes after all before it and before all after it. A failure stops no other, unless the chain is unavailable:
// then, or if ctx has ended, stop is set. change prints its own failure.
func changeMany[B, O any](ctx context.Context, blobs []B, alone func(B) bool, change func(B) (O, error)) (done []O, stop bool) {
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
	done = outputs[:0]
	for i, output := range outputs {
		if succeeded[i] {
			done = append(done, output)
		}
	}
	return done, stopped()
}
