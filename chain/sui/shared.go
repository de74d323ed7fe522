package sui

import (
	"context"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// SharedBlob is a blob object that nobody owns. Anyone can add to its funds, and extend it from them.
type SharedBlob struct {
	ID   chain.ObjectID
	Blob chain.Blob
	// Funds are in FROST.
	Funds uint64
}

// SharedBlob returns a shared blob, or chain.ErrNoObject.
func (c *Chain) SharedBlob(ctx context.Context, id chain.ObjectID) (SharedBlob, error) {
	shared, _, err := c.readShared(ctx, rpc.Reads, id)
	return shared, err
}

func (c *Chain) readShared(ctx context.Context, lane rpc.Lane, id chain.ObjectID) (SharedBlob, ptb.Shared, error) {
	o, err := sharedKind.read(ctx, c, lane, id)
	if err != nil {
		return SharedBlob{}, ptb.Shared{}, err
	}
	return SharedBlob{id, o.value.Blob, o.value.Funds}, ptb.Shared{ID: id, InitialVersion: o.SharedSince}, nil
}

// Share turns a blob object of the account into a shared blob with so many FROST, which may be none, and returns
// its ID. That cannot be undone: nobody can delete the blob, or take the funds out.
func (a *Account) Share(ctx context.Context, object chain.ObjectID, frost uint64) (chain.ObjectID, chain.Receipt, error) {
	out, err := a.spend(ctx, "share object "+object.String(), func(ctx context.Context, d *draft) error {
		_, blob, err := blobKind.input(ctx, d, object)
		if err != nil {
			return err
		}
		if frost == 0 {
			d.call("shared_blob", "new", blob)
			return nil
		}
		return d.giveWAL(ctx, frost, func(coin ptb.Arg) { d.call("shared_blob", "new_funded", blob, coin) })
	})
	if err != nil {
		return chain.ObjectID{}, chain.Receipt{}, err
	}
	for _, o := range out.effects.GetChangedObjects() {
		if o.GetIdOperation() == pb.Effects_ChangedObject_CREATED && o.GetOutputOwner().GetKind() == pb.Owner_SHARED {
			id, err := chain.ParseObjectID(o.GetObjectId())
			return id, out.Receipt, err
		}
	}
	return chain.ObjectID{}, out.Receipt, fmt.Errorf("transaction %s succeeded, but the endpoint does not name its shared blob", out.Digest)
}

// FundShared adds FROST to a shared blob's funds.
func (a *Account) FundShared(ctx context.Context, id chain.ObjectID, frost uint64) (chain.Receipt, error) {
	out, err := a.spend(ctx, fmt.Sprintf("give %d FROST to shared blob %s", frost, id), func(ctx context.Context, d *draft) error {
		_, input, err := a.chain.readShared(ctx, rpc.Transactions, id)
		if err != nil {
			return err
		}
		return d.giveWAL(ctx, frost, func(coin ptb.Arg) { d.call("shared_blob", "fund", d.Write(input), coin) })
	})
	return out.Receipt, err
}

// ExtendShared moves a shared blob's end epoch later by epochs, and returns the blob object in it. The shared
// blob's funds pay for the storage, and the account only for gas.
func (a *Account) ExtendShared(ctx context.Context, id chain.ObjectID, epochs uint32) (chain.Blob, chain.Receipt, error) {
	var blob chain.Blob
	out, err := a.spend(ctx, "extend shared blob "+id.String(), func(ctx context.Context, d *draft) error {
		shared, input, err := a.chain.readShared(ctx, rpc.Transactions, id)
		if err != nil {
			return err
		}
		if err := d.checkLifetime(0, epochs); err != nil {
			return err
		}
		if price := storageCost(d.state, shared.Blob.Storage.Size, epochs); price > shared.Funds {
			return fmt.Errorf("%w: shared blob %s has %d FROST, and this takes %d; fund it first", ErrFunds, id, shared.Funds, price)
		}
		blob = shared.Blob
		d.call("shared_blob", "extend", d.Write(input), d.Write(a.chain.system), d.U32(epochs))
		return nil
	})
	if err != nil {
		return chain.Blob{}, chain.Receipt{}, err
	}
	blob.Storage.End += chain.Epoch(epochs)
	return blob, out.Receipt, nil
}
