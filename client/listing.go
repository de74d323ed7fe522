package client

import (
	"context"
	"fmt"
	"iter"

	"github.com/walrusd/walrusd/chain"
)

// maxListPages keeps a faulty peer from making a listing go on for ever.
const maxListPages = 1 << 16

// ListPages is List for an account of any size: it yields the objects about a thousand at a time, in the chain's
// own order. A page can be empty, and an error comes last.
func (c *Client) ListPages(ctx context.Context, withExpired bool) iter.Seq2[[]chain.Blob, error] {
	return func(yield func([]chain.Blob, error) bool) {
		state, err := c.stateForAccount(ctx)
		var page []chain.Blob
		var after []byte
		for pages := 0; err == nil; pages++ {
			if pages == maxListPages {
				err = fmt.Errorf("the chain lists more objects for %s than can be taken", c.account.Address())
			} else if page, after, err = c.blobPage(ctx, after); err == nil {
				if !withExpired {
					page = unexpired(state, page)
				}
				if !yield(page, nil) || len(after) == 0 {
					return
				}
			}
		}
		yield(nil, err)
	}
}

func (c *Client) blobPage(ctx context.Context, after []byte) (page []chain.Blob, next []byte, err error) {
	if pager, ok := c.account.(chain.Pager); ok {
		return pager.BlobPage(ctx, after)
	}
	page, err = c.account.Blobs(ctx)
	return page, nil, err
}

// someReservations returns the first page of the account's reservations. Each deleted blob leaves one, so there can be very many.
func (c *Client) someReservations(ctx context.Context) ([]chain.Storage, error) {
	if pager, ok := c.account.(chain.Pager); ok {
		page, _, err := pager.ReservationPage(ctx, nil)
		return page, err
	}
	return c.account.Reservations(ctx)
}
