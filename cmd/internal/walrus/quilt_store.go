package walrus

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

func (a *app) storeQuiltCommand() *cobra.Command {
	var f storeFlags
	var paths, blobs []string
	command := &cobra.Command{
		Use:     "store-quilt (--paths PATH... | --blobs JSON...)",
		Aliases: []string{"write-quilt"},
		Short:   "Store many files as one blob, and print their patch IDs",
		Long: `Store files as one quilt, from which each can be read alone. A quilt holds at most
666 files at 1000 shards, and suits files of similar size. Lifetimes are as for store.

With --paths, folders are walked, through symbolic links, and a file's identifier is
its base name. --blobs gives each file an identifier and tags.`,
		Example: `  walrus store-quilt --paths icons logo.svg
  walrus store-quilt --blobs '{"path": "a.txt", "identifier": "docs/a", "tags": {"lang": "en"}}' '{"path": "b.png"}'`,
		RunE: run(func(ctx context.Context, more []string) error {
			switch {
			case f.encryption.wanted():
				return errEncryptedQuilt
			case (len(paths) == 0) == (len(blobs) == 0):
				return cli.Usagef("give the files with either --paths or --blobs")
			case len(paths) > 0:
				return a.runStoreQuilt(ctx, f, append(paths, more...), nil)
			}
			sources, err := parseQuiltSources(append(blobs, more...))
			if err != nil {
				return err
			}
			return a.runStoreQuilt(ctx, f, nil, sources)
		}),
	}
	flags := command.Flags()
	flags.StringArrayVar(&paths, "paths", nil, "store the files at and below each `PATH` that follows")
	flags.StringArrayVar(&blobs, "blobs", nil, "store the file that each `JSON` that follows describes, by path, identifier and tags")
	f.register(flags)
	f.encryption.registerHidden(flags)
	return command
}

// runStoreQuilt stores sources, and the files at and below paths.
func (a *app) runStoreQuilt(ctx context.Context, f storeFlags, paths []string, sources []quiltSource) error {
	var fromStdin []string
	if slices.ContainsFunc(sources, func(s quiltSource) bool { return s.Path == stdinName }) {
		fromStdin = []string{stdinName}
	}
	return a.withStoreSession(ctx, &f, fromStdin, func(s *session) error {
		options, err := f.options(ctx, s)
		if err != nil {
			return err
		}
		walker := quiltWalker{most: quilt.MaxFiles(s.state.Shards), sources: sources}
		for _, path := range paths {
			if err := walker.walk(ctx, path, true); err != nil {
				return err
			}
		}
		in, err := openQuiltInput(ctx, walker.sources, s.state.Shards)
		if err != nil {
			return err
		}
		defer in.close()
		if f.dryRun {
			return a.dryRunQuilt(ctx, s.state, in, options)
		}
		return a.storeQuilt(ctx, s, f, in, options)
	})
}

func (in *quiltInput) label() string { return "a quilt of " + units.Count(len(in.Patches()), "file") }

func (a *app) storeQuilt(ctx context.Context, s *session, f storeFlags, in *quiltInput, options client.StoreOptions) error {
	bar := progress.Start(in.label())
	defer bar.Stop()
	options.Progress = bar.Update
	result, err := s.StoreQuilt(ctx, in.Quilt, options)
	bar.Stop()
	var shared chain.ObjectID
	if err = cmp.Or(in.checkUnchanged(), err); err == nil && f.share {
		shared, err = shareStored(ctx, s, "the quilt", result)
	}
	if err != nil {
		return err
	}
	a.warnOfExpiry(s, f, options)
	return a.show(struct {
		Result  storeResult          `json:"blobStoreResult"`
		Patches []schema.StoredPatch `json:"storedQuiltBlobs"`
	}{newStoreResult(result, shared), schema.NewStoredPatches(result.ID, in.Patches())}, func(p *page) {
		describeStore(p, s.state, in.label(), in.Layout().Size(), result, shared)
		p.line("")
		describePatches(p, result.ID, in.Patches())
	})
}

func (a *app) dryRunQuilt(ctx context.Context, state *chain.State, in *quiltInput, options client.StoreOptions) error {
	bar, layout := progress.Start(in.label()), in.Layout()
	meta, err := codec.ComputeMetadata(ctx, in, layout, codec.Options{
		TempDir: tempDir(), Memory: codecMemory, Progress: func(done, total int64) { bar.Update(client.Encoding, done, total) },
	})
	bar.Stop()
	if err != nil {
		return err
	}
	blob := dryRunOutput{
		Path: "n/a", BlobID: meta.ID(), UnencodedSize: layout.Size(), EncodedSize: layout.EncodedSize(),
		StorageCost: sui.Cost(state, uint64(layout.EncodedSize()), options.Epochs), EncodingType: schema.EncodingType,
	}
	return a.show(struct {
		Blob  dryRunOutput          `json:"quiltBlobOutput"`
		Index map[string]quiltIndex `json:"quiltIndex"`
	}{blob, map[string]quiltIndex{"v1": newQuiltIndex(meta.ID(), in.Patches())}}, func(p *page) {
		p.line("Would store %s (%s, and %s encoded)", in.label(), units.FormatSize(blob.UnencodedSize), units.FormatSize(blob.EncodedSize))
		p.field("Blob ID", "%s", blob.BlobID)
		p.field("Expires", "%s", expiryUnless(options.Keep, state, state.Epoch+chain.Epoch(options.Epochs)))
		p.field("Cost", "%s", cost(blob.StorageCost))
		p.line("")
		describePatches(p, meta.ID(), in.Patches())
	})
}
