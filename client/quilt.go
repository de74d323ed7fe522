package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

// ErrNoPatch means that a quilt has no patch with this identifier.
var ErrNoPatch = errors.New("patch not found")

// StoreQuilt is Store for a quilt, which must have been laid out for this network's shard count. The blob's ID
// is the quilt's, and the ID method of each of q.Patches makes a patch ID from it. Where the network has
// attributes, the blob object gets chain.KindAttribute with the value "quilt".
func (c *Client) StoreQuilt(ctx context.Context, q *quilt.Quilt, options StoreOptions) (*StoreResult, error) {
	if options.Encrypts() {
		return nil, errors.New("a quilt cannot be encrypted, since its files are found by their place in the blob; store a folder instead")
	}
	state, err := c.writable(ctx, options)
	if err != nil {
		return nil, err
	}
	if shards := q.Layout().Shards(); shards != state.Shards {
		return nil, fmt.Errorf("the quilt is laid out for %d shards, and this network has %d; give quilt.New that number", shards, state.Shards)
	}
	onlyKind := len(options.Attributes) == 0
	hasKind := slices.ContainsFunc(options.Attributes, func(a chain.Attribute) bool { return a.Key == chain.KindAttribute })
	if _, cannot := c.attributeWriterOn(state); cannot == nil && !hasKind {
		options.Attributes = append(slices.Clip(options.Attributes), chain.Attribute{Key: chain.KindAttribute, Value: "quilt"})
	}
	result, err := c.Store(ctx, q, q.Layout().Size(), options)
	if onlyKind && errors.Is(err, ErrAttributesNotSet) {
		log.Warnf("quilt %s: %v", result.ID, err) // no reader needs the attribute
		return result, nil
	}
	return result, err
}

// Metadata returns the blob's metadata.
func (b *Blob) Metadata() *codec.Metadata { return b.found.Meta }

// Patches returns the index of a quilt, in the quilt's order. It fetches only the index's slivers. A blob that is no
// quilt gives quilt.ErrMalformed.
func (b *Blob) Patches(ctx context.Context) ([]quilt.Patch, error) {
	columns := b.newColumns(ctx)
	defer columns.close()
	return quilt.ReadIndex(b.found.Meta.Layout(), columns)
}

// FindPatches returns the patches of a quilt that have these identifiers, in the quilt's order. Of patches with
// equal identifiers the first counts. An identifier that the quilt lacks gives ErrNoPatch.
func (b *Blob) FindPatches(ctx context.Context, identifiers ...string) ([]quilt.Patch, error) {
	patches, err := b.Patches(ctx)
	if err != nil {
		return nil, err
	}
	lacking := map[string]bool{}
	for _, identifier := range identifiers {
		lacking[identifier] = true
	}
	var found []quilt.Patch
	for _, patch := range patches {
		if lacking[patch.Identifier] {
			found, lacking[patch.Identifier] = append(found, patch), false
		}
	}
	if at := slices.IndexFunc(identifiers, func(identifier string) bool { return lacking[identifier] }); at >= 0 {
		return nil, fmt.Errorf("%w: quilt %s has no %.100q; `walrus list-patches-in-quilt` shows what it has", ErrNoPatch, b.found.Meta.ID(), identifiers[at])
	}
	return found, nil
}

// ReadPatches calls visit with the file in each span of a quilt, in the order given, and stops at the first error.
// A file's content is fetched as it is read, and is valid until visit returns.
//
// Only the patches' own slivers are fetched, and each is checked against the blob ID before any of it is handed out.
// If its owner is down it is recovered from symbols, for which a third of the shards is enough. Like ReadRange, this
// does not show that the whole blob is consistently encoded.
func (b *Blob) ReadPatches(ctx context.Context, spans []quilt.Span, visit func(quilt.File) error) error {
	columns := b.newColumns(ctx)
	defer columns.close()
	for i, span := range spans {
		columns.expect(spans[i:])
		file, err := quilt.ReadPatch(b.found.Meta.Layout(), columns, span)
		if err != nil {
			return err
		}
		if err := visit(file); err != nil {
			return err
		}
		b.Progress.of(Downloading)(int64(i+1), int64(len(spans)))
	}
	return nil
}
