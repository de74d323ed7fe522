package local

import (
	"context"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

var _ chain.Pager = (*Account)(nil)

// BlobPage implements chain.Pager.
func (a *Account) BlobPage(ctx context.Context, after []byte) (blobs []chain.Blob, next []byte, err error) {
	return listPage(ctx, a, &pb.List{After: after}, rules.ParseBlob)
}

// ReservationPage implements chain.Pager.
func (a *Account) ReservationPage(ctx context.Context, after []byte) (reservations []chain.Storage, next []byte, err error) {
	return listPage(ctx, a, &pb.List{Reservations: true, After: after}, rules.ParseStorage)
}

func listPage[T any](ctx context.Context, a *Account, q *pb.List, parse func(*pb.Object) (T, error)) (objects []T, next []byte, err error) {
	owner := a.Address()
	q.Owner = owner[:]
	page, err := a.ledger.list(ctx, q)
	if err != nil {
		return nil, nil, err
	}
	if len(page.Objects) > pageObjects {
		return nil, nil, fmt.Errorf("the ledger lists more objects for %s than a page holds", owner)
	}
	objects = make([]T, len(page.Objects))
	for i, o := range page.Objects {
		if objects[i], err = parse(o); err != nil {
			return nil, nil, err
		}
	}
	return objects, page.More, nil
}
