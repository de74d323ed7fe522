package sui

import (
	"context"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// burnsPerTransaction keeps a transaction, with its gas coins, well under Sui's limit of 128 KiB.
const burnsPerTransaction = 500

// Burn destroys blob objects of the account, permanent and expired ones too, with their storage. That returns
// Sui's storage rebate and no WAL. A blob stays readable until its end, but can no longer be extended or deleted.
//
// It burns 500 objects in a transaction, all or none. It returns those that are gone, also with an error.
func (a *Account) Burn(ctx context.Context, objects ...chain.ObjectID) (burned []chain.ObjectID, err error) {
	objects = slices.Compact(slices.SortedFunc(slices.Values(objects), func(a, b chain.ObjectID) int { return slices.Compare(a[:], b[:]) }))
	for batch := range slices.Chunk(objects, burnsPerTransaction) {
		_, err := a.transact(ctx, func(ctx context.Context, d *draft) error {
			found, err := a.chain.objects(ctx, rpc.Transactions, batch...)
			for i, o := range found {
				switch {
				case o == nil || !blobKind.moveType(a.chain).Is(o.Type):
					return blobKind.missing(batch[i])
				case o.Owner != a.address:
					return fmt.Errorf("%w: %s does not own blob object %s", chain.ErrNotOwner, a.address, o.ID)
				}
				d.call("blob", "burn", d.Owned(o.ObjectRef))
			}
			return err
		})
		if err != nil {
			return burned, err
		}
		burned = append(burned, batch...)
	}
	return burned, nil
}
