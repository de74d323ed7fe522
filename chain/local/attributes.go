package local

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

var (
	_ chain.AttributeReader = (*Ledger)(nil)
	_ chain.AttributeReader = (*Remote)(nil)
	_ chain.AttributeWriter = (*Account)(nil)
)

var errNoAttributes = (&chain.State{Rules: rules.First}).CanHaveAttributes()

// Attributes implements chain.AttributeReader.
func (l *Ledger) Attributes(_ context.Context, objects ...chain.ObjectID) (map[chain.ObjectID][]chain.Attribute, error) {
	return readAttributes(objects, l.attributes)
}

func (l *Ledger) attributes(q *pb.GetAttributes) (*pb.Response, error) {
	resp := &pb.Response{}
	err := l.db.Read(func(r rules.Reader) (err error) {
		resp.Attributes, err = rules.GetAttributes(r, q)
		return err
	})
	return resp, l.orClosed(err)
}

// Attributes implements chain.AttributeReader. Under older rules it asks only whether they still hold, since
// their nodes may not know the request.
func (r *Remote) Attributes(ctx context.Context, objects ...chain.ObjectID) (map[chain.ObjectID][]chain.Attribute, error) {
	if r.view().State.CanHaveAttributes() != nil && len(objects) > 0 {
		state, err := r.State(ctx)
		if err != nil {
			return nil, err
		}
		if state.CanHaveAttributes() != nil {
			objects = nil
		}
	}
	return readAttributes(objects, func(q *pb.GetAttributes) (*pb.Response, error) {
		return r.read(ctx, &pb.Request{Call: &pb.Request_GetAttributes{GetAttributes: q}}, acceptAny)
	})
}

func readAttributes(objects []chain.ObjectID, ask func(*pb.GetAttributes) (*pb.Response, error)) (map[chain.ObjectID][]chain.Attribute, error) {
	all := map[chain.ObjectID][]chain.Attribute{}
	for batch := range slices.Chunk(objects, rules.MaxAttributeReads) {
		q := &pb.GetAttributes{}
		for _, id := range batch {
			q.Objects = append(q.Objects, id[:])
		}
		resp, err := ask(q)
		if err != nil {
			return nil, err
		}
		if len(resp.Attributes) != len(batch) {
			return nil, fmt.Errorf("the ledger's answer holds the attributes of %d objects, and %d were asked for", len(resp.Attributes), len(batch))
		}
		for i, record := range resp.Attributes {
			list, err := rules.ParseAttributes(record)
			if err != nil {
				return nil, fmt.Errorf("the ledger's answer for object %s: %w", batch[i], err)
			}
			if len(list) > 0 {
				all[batch[i]] = list
			}
		}
	}
	return all, nil
}

// RegisterWithAttributes implements chain.AttributeWriter. Older rules would register the object without them,
// so it fails with chain.ErrNoAttributes unless the state last read has attributes.
func (a *Account) RegisterWithAttributes(ctx context.Context, r chain.Registration, attributes []chain.Attribute) (chain.Blob, chain.Receipt, error) {
	encoded, err := rules.EncodeAttributes(attributes)
	if err == nil && len(attributes) > 0 {
		err = a.ledger.view().State.CanHaveAttributes()
	}
	if err != nil {
		return chain.Blob{}, chain.Receipt{}, err
	}
	return a.register(ctx, r, encoded)
}

// SetAttributes implements chain.AttributeWriter. An object can have 64, of 4 KiB in all, and they count
// against the network's capacity. Those of an expired object cannot be changed.
func (a *Account) SetAttributes(ctx context.Context, object chain.ObjectID, attributes []chain.Attribute) (chain.Receipt, error) {
	encoded, err := rules.EncodeAttributes(attributes)
	if err != nil {
		return chain.Receipt{}, err
	}
	return a.changeAttributes(ctx, rules.Encode(&pb.ChangeAttributes{Object: object[:], Set: encoded}))
}

// RemoveAttributes implements chain.AttributeWriter.
func (a *Account) RemoveAttributes(ctx context.Context, object chain.ObjectID, keys ...string) (chain.Receipt, error) {
	call, err := rules.EncodeRemoval(object, keys)
	if err != nil {
		return chain.Receipt{}, err
	}
	return a.changeAttributes(ctx, call)
}

func (a *Account) changeAttributes(ctx context.Context, call []byte) (chain.Receipt, error) {
	_, receipt, err := a.execute(ctx, &pb.Transaction{ChangeAttributes: call})
	if errors.Is(err, rules.ErrMalformed) { // the first release has no such call
		err = errNoAttributes
	}
	return receipt, err
}
