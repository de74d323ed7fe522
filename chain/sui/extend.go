package sui

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// MaxExtensions is the most that ExtendMany takes. Each is three commands, and Sui allows a transaction 1,024.
const MaxExtensions = 100

// Extension is the arguments of one Account.Extend.
type Extension struct {
	Object chain.ObjectID
	Epochs uint32
}

// Extend implements chain.Account.
func (a *Account) Extend(ctx context.Context, object chain.ObjectID, epochs uint32) (chain.Blob, chain.Receipt, error) {
	blobs, receipt, err := a.ExtendMany(ctx, []Extension{{object, epochs}})
	if err != nil {
		return chain.Blob{}, chain.Receipt{}, err
	}
	return blobs[0], receipt, nil
}

// ExtendMany extends different objects in one transaction, all or none, and returns them in order.
func (a *Account) ExtendMany(ctx context.Context, extensions []Extension) ([]chain.Blob, chain.Receipt, error) {
	if len(extensions) == 0 || len(extensions) > MaxExtensions {
		return nil, chain.Receipt{}, fmt.Errorf("a transaction takes 1 to %d extensions, not %d", MaxExtensions, len(extensions))
	}
	ids, blobs := make([]chain.ObjectID, len(extensions)), make([]chain.Blob, len(extensions))
	for i, e := range extensions {
		if slices.Contains(ids[:i], e.Object) {
			return nil, chain.Receipt{}, fmt.Errorf("object %s is given twice; add up its epochs", e.Object)
		}
		ids[i] = e.Object
	}
	purpose := "extend object " + ids[0].String()
	if len(ids) > 1 {
		purpose += fmt.Sprintf(" and %d more", len(ids)-1)
	}
	out, err := a.spend(ctx, purpose, func(ctx context.Context, d *draft) error {
		found, err := a.chain.objects(ctx, rpc.Transactions, ids...)
		if err != nil {
			return err
		}
		args, total := make([]ptb.Arg, len(found)), uint64(0)
		price := func(i int) uint64 { return storageCost(d.state, blobs[i].Storage.Size, extensions[i].Epochs) }
		for i, o := range found {
			if blobs[i], args[i], err = blobKind.inputOf(d, ids[i], o); err != nil {
				return err
			}
			if err := d.checkLifetime(0, extensions[i].Epochs); err != nil {
				return err
			}
			total += min(price(i), math.MaxUint64-total)
		}
		p, err := d.gatherWAL(ctx, total)
		if err != nil {
			return err
		}
		for i, e := range extensions {
			p.pay(price(i), func(coin ptb.Arg) ptb.Arg {
				return d.call("system", "extend_blob", d.Write(a.chain.system), args[i], d.U32(e.Epochs), coin)
			})
		}
		p.close()
		return nil
	})
	if err != nil {
		return nil, chain.Receipt{}, err
	}
	for i, e := range extensions {
		blobs[i].Storage.End += chain.Epoch(e.Epochs)
	}
	return blobs, out.Receipt, nil
}
