package sui

import (
	"context"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

var (
	_ chain.AttributeReader = (*Chain)(nil)
	_ chain.AttributeWriter = (*Account)(nil)
)

// These keep one transaction within Sui's limits of 16 KiB for an argument, 1,024 commands and 128 KiB.
const (
	maxAttributeText  = 16_000
	maxAttributesSet  = 256
	maxAttributeBytes = 64 << 10
)

// Attributes implements chain.AttributeReader. A shared blob's are those of the blob object within it.
func (c *Chain) Attributes(ctx context.Context, objects ...chain.ObjectID) (map[chain.ObjectID][]chain.Attribute, error) {
	all := map[chain.ObjectID][]chain.Attribute{}
	if len(objects) == 0 {
		return all, nil
	}
	ids := make([]chain.ObjectID, len(objects))
	for i, object := range objects {
		ids[i] = move.AttributesID(object)
	}
	fields, err := c.objects(ctx, rpc.Reads, ids...)
	if err != nil {
		return nil, err
	}
	for i, field := range fields {
		if field == nil {
			continue
		}
		pairs, err := move.ParseAttributes(field.Contents)
		if err != nil {
			return nil, fmt.Errorf("object %s: %w", objects[i], err)
		}
		var list []chain.Attribute
		for _, pair := range pairs {
			list = append(list, chain.Attribute(pair))
		}
		if len(list) > 0 {
			all[objects[i]] = list
		}
	}
	return all, nil
}

func checkAttributes(attributes []chain.Attribute) error {
	size := 0
	for _, a := range attributes {
		if !utf8.ValidString(a.Key) || !utf8.ValidString(a.Value) || max(len(a.Key), len(a.Value)) > maxAttributeText {
			return fmt.Errorf("%w: the key and the value of %.60q must each be UTF-8 text of at most %d bytes", chain.ErrBadAttributes, a.Key, maxAttributeText)
		}
		size += len(a.Key) + len(a.Value)
	}
	if len(attributes) > maxAttributesSet || size > maxAttributeBytes {
		return fmt.Errorf("%w: these are %d, of %d bytes, and one transaction takes %d, of %d bytes in all; set fewer at a time",
			chain.ErrBadAttributes, len(attributes), size, maxAttributesSet, maxAttributeBytes)
	}
	return nil
}

func (d *draft) setAttributes(blob ptb.Arg, attributes []chain.Attribute) {
	for _, a := range attributes {
		d.call("blob", "insert_or_update_metadata_pair", blob, d.Text(a.Key), d.Text(a.Value))
	}
}

// RegisterWithAttributes implements chain.AttributeWriter.
func (a *Account) RegisterWithAttributes(ctx context.Context, r chain.Registration, attributes []chain.Attribute) (chain.Blob, chain.Receipt, error) {
	if err := checkAttributes(attributes); err != nil {
		return chain.Blob{}, chain.Receipt{}, err
	}
	out, err := a.spend(ctx, "register blob "+r.BlobID.String(), func(ctx context.Context, d *draft) error {
		a.blobIndex().add(r.BlobID, pendingObject)
		return d.register(ctx, r, attributes)
	})
	if err != nil {
		return chain.Blob{}, chain.Receipt{}, err
	}
	blob, err := blobKind.created(ctx, a, out)
	if err == nil {
		a.blobIndex().add(r.BlobID, blob.ID)
	}
	return blob, out.Receipt, err
}

// SetAttributes implements chain.AttributeWriter. It costs gas, and no WAL.
func (a *Account) SetAttributes(ctx context.Context, object chain.ObjectID, attributes []chain.Attribute) (chain.Receipt, error) {
	if err := checkAttributes(attributes); err != nil || len(attributes) == 0 {
		return chain.Receipt{}, err
	}
	out, err := a.transact(ctx, func(ctx context.Context, d *draft) error {
		_, blob, err := blobKind.input(ctx, d, object)
		if err == nil {
			d.setAttributes(blob, attributes)
		}
		return err
	})
	return out.Receipt, err
}

// RemoveAttributes implements chain.AttributeWriter.
func (a *Account) RemoveAttributes(ctx context.Context, object chain.ObjectID, keys ...string) (chain.Receipt, error) {
	keys = slices.Compact(slices.Sorted(slices.Values(keys))) // the contracts refuse to remove a key twice
	out, err := a.transact(ctx, func(ctx context.Context, d *draft) error {
		_, blob, err := blobKind.input(ctx, d, object)
		if err != nil {
			return err
		}
		fields, err := a.chain.objects(ctx, rpc.Transactions, move.AttributesID(object))
		if err != nil {
			return err
		}
		if fields[0] == nil {
			return fmt.Errorf("%w: %s has none to remove", chain.ErrBadAttributes, object)
		}
		if len(keys) == 0 {
			d.call("blob", "take_metadata", blob)
			return nil
		}
		pairs, err := move.ParseAttributes(fields[0].Contents)
		if err != nil {
			return err
		}
		for _, key := range keys {
			if pairs.Index(key) < 0 {
				return fmt.Errorf("%w: %s has no attribute %.60q; `walrus get-blob-attribute` shows those that it has", chain.ErrBadAttributes, object, key)
			}
			d.call("blob", "remove_metadata_pair", blob, d.Text(key))
		}
		return nil
	})
	return out.Receipt, err
}
