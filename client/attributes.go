package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
)

// ErrAttributesNotSet means that a blob is stored, but that the account's older object for it could not be
// given StoreOptions.Attributes. Store returns its result together with this error.
var ErrAttributesNotSet = errors.New("the blob is stored, but its attributes are not set")

// Object returns anyone's blob object or, for the ID of a shared blob on Sui, the one within that. If there is
// none, the error is chain.ErrNoObject.
func (c *Client) Object(ctx context.Context, object chain.ObjectID) (chain.Blob, error) {
	blob, err := c.reader.Blob(ctx, object)
	if deployment, ok := c.reader.(*sui.Chain); ok && errors.Is(err, chain.ErrNoObject) {
		if shared, sharedErr := deployment.SharedBlob(ctx, object); !errors.Is(sharedErr, chain.ErrNoObject) {
			blob, err = shared.Blob, sharedErr
		}
	}
	return blob, err
}

// Attributes returns the attributes of what Object returns. The error is chain.ErrNoAttributes on a private
// network that has not been upgraded.
func (c *Client) Attributes(ctx context.Context, object chain.ObjectID) ([]chain.Attribute, error) {
	state, err := c.state(ctx)
	if err != nil {
		return nil, err
	}
	if err := state.CanHaveAttributes(); err != nil {
		return nil, err
	}
	blob, err := c.Object(ctx, object)
	if err != nil {
		return nil, err
	}
	all, err := c.AttributesOf(ctx, []chain.Blob{blob})
	return all[blob.ID], err
}

// AttributesOf returns the attributes of those objects that have any. It asks for 512 objects at a time, or 100
// on Sui. On a network without attributes the map is empty, and that is no error.
func (c *Client) AttributesOf(ctx context.Context, objects []chain.Blob) (map[chain.ObjectID][]chain.Attribute, error) {
	reader, ok := c.reader.(chain.AttributeReader)
	if !ok {
		return map[chain.ObjectID][]chain.Attribute{}, nil
	}
	ids := make([]chain.ObjectID, len(objects))
	for i, object := range objects {
		ids[i] = object.ID
	}
	all, err := reader.Attributes(ctx, ids...)
	if err != nil {
		return nil, fmt.Errorf("read attributes: %w", err)
	}
	return all, nil
}

// SetAttributes adds attributes to one of the account's blob objects, each in place of any that has its key.
func (c *Client) SetAttributes(ctx context.Context, object chain.ObjectID, attributes []chain.Attribute) error {
	writer, err := c.attributeWriter(ctx)
	if err == nil && len(attributes) > 0 {
		_, err = writer.SetAttributes(ctx, object, attributes)
	}
	return err
}

// RemoveAttributes removes the attributes with these keys from one of the account's blob objects or, given no
// key, all of them. If one is not there, it changes nothing and fails with chain.ErrBadAttributes.
func (c *Client) RemoveAttributes(ctx context.Context, object chain.ObjectID, keys ...string) error {
	writer, err := c.attributeWriter(ctx)
	if err == nil {
		_, err = writer.RemoveAttributes(ctx, object, keys...)
	}
	return err
}

func (c *Client) attributeWriter(ctx context.Context) (chain.AttributeWriter, error) {
	state, err := c.stateForAccount(ctx)
	if err != nil {
		return nil, err
	}
	return c.attributeWriterOn(state)
}

func (c *Client) attributeWriterOn(state *chain.State) (chain.AttributeWriter, error) {
	if err := state.CanHaveAttributes(); err != nil {
		return nil, err
	}
	writer, ok := c.account.(chain.AttributeWriter)
	if !ok {
		return nil, fmt.Errorf("%w for an account that is no chain.AttributeWriter", chain.ErrNoAttributes)
	}
	return writer, nil
}

// registerObject makes the blob object, with the attributes that were asked for.
func (w *write) registerObject(ctx context.Context, r chain.Registration) (chain.Blob, chain.Receipt, error) {
	if writer, ok := w.account.(chain.AttributeWriter); ok && len(w.options.Attributes) > 0 {
		return writer.RegisterWithAttributes(ctx, r, w.options.Attributes)
	}
	return w.account.Register(ctx, r)
}

// addLackingAttributes gives an object that the account had before this store the attributes whose keys it lacks.
func (w *write) addLackingAttributes(ctx context.Context) error {
	object := w.result.Object
	if made := w.result.Outcome == Registered || w.result.Outcome == ReusedStorage; made || len(w.options.Attributes) == 0 || object.ID == (chain.ObjectID{}) {
		return nil
	}
	all, err := w.AttributesOf(ctx, []chain.Blob{object})
	lacking := slices.DeleteFunc(slices.Clone(w.options.Attributes), func(wanted chain.Attribute) bool {
		return slices.ContainsFunc(all[object.ID], func(a chain.Attribute) bool { return a.Key == wanted.Key })
	})
	if err == nil && len(lacking) > 0 {
		err = w.SetAttributes(ctx, object.ID, lacking)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrAttributesNotSet, err)
	}
	return nil
}
