package walrus

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

func (a *app) listPatchesCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "list-patches-in-quilt QUILT_ID",
		Aliases: []string{"resolve-quilt"},
		Short:   "List a quilt's files, with their patch IDs and tags",
		Args:    cli.Args(1, 1, "the quilt's blob ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			return a.withBlob(ctx, args[0], func(s *session, id codec.BlobID) error {
				blob, err := s.Open(ctx, id)
				if err != nil {
					return err
				}
				patches, err := blob.Patches(ctx)
				if err != nil {
					return err
				}
				return a.show(newQuiltListing(blob.Metadata(), patches), func(p *page) { describePatches(p, id, patches) })
			})
		}),
	}
}

func describePatches(p *page, id codec.BlobID, patches []quilt.Patch) {
	p.row("Patch ID", "Identifier", "Tags")
	for _, patch := range patches {
		var tags []string
		for _, key := range slices.Sorted(maps.Keys(patch.Tags)) {
			tags = append(tags, key+"="+patch.Tags[key])
		}
		p.row(patch.ID(id).String(), patch.Identifier, strings.Join(tags, ", "))
	}
}

// The types below are Walrus's JSON, in which a hash is an array of numbers. Only quiltPatchId is ours.

type quiltIndex struct {
	Patches []indexEntry `json:"quiltPatches"`
}

type indexEntry struct {
	End        uint16            `json:"endIndex"`
	Identifier string            `json:"identifier"`
	Tags       map[string]string `json:"tags"`
	ID         quilt.PatchID     `json:"quiltPatchId"`
}

func newQuiltIndex(id codec.BlobID, patches []quilt.Patch) quiltIndex {
	index := quiltIndex{make([]indexEntry, len(patches))}
	for i, patch := range patches {
		index.Patches[i] = indexEntry{patch.End, patch.Identifier, patch.Tags, patch.ID(id)}
	}
	return index
}

type versioned[T any] struct{ V1 T }

type quiltListing struct {
	ID       [32]byte                `json:"quilt_id"`
	Metadata versioned[blobMetadata] `json:"metadata"`
	Index    quiltIndex              `json:"index"`
}

type blobMetadata struct {
	EncodingType string       `json:"encoding_type"`
	Length       int64        `json:"unencoded_length"`
	Hashes       []pairHashes `json:"hashes"`
}

type pairHashes struct {
	Primary   merkleRoot `json:"primary_hash"`
	Secondary merkleRoot `json:"secondary_hash"`
}

type merkleRoot struct{ Digest [32]byte }

func newQuiltListing(meta *codec.Metadata, patches []quilt.Patch) versioned[quiltListing] {
	blob := blobMetadata{EncodingType: schema.EncodingType, Length: meta.Layout().Size()}
	for pair := range slices.Chunk(meta.Bytes(), 64) {
		blob.Hashes = append(blob.Hashes, pairHashes{merkleRoot{[32]byte(pair)}, merkleRoot{[32]byte(pair[32:])}})
	}
	return versioned[quiltListing]{quiltListing{meta.ID(), versioned[blobMetadata]{blob}, newQuiltIndex(meta.ID(), patches)}}
}
