package sui

import (
	"context"
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
	"github.com/walrusd/walrusd/codec"
)

// encodingRS2 is the contracts' number for the Reed-Solomon Red Stuff of package codec.
const encodingRS2 = 1

// Account is a wallet on a Chain. It implements chain.Account.
//
// A wallet has one transaction in flight at a time, among all processes that share Config.Dir. A transaction
// whose outcome is unknown is never built again: its stored bytes are sent before the wallet's next one.
type Account struct {
	chain   *Chain
	wallet  *chain.Wallet
	address chain.Address
	// sending guards the wallet's coins and objects for the whole of a transaction. All Accounts of a wallet share it.
	sending ctxMutex
}

// Account returns the account of a wallet.
func (c *Chain) Account(w *chain.Wallet) *Account {
	address := w.Address()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.senders[address] == nil {
		c.senders[address] = newCtxMutex()
	}
	return &Account{chain: c, wallet: w, address: address, sending: c.senders[address]}
}

// Address implements chain.Account.
func (a *Account) Address() chain.Address { return a.address }

// list returns the account's objects of this kind that keep accepts.
func (k objectKind[T]) list(ctx context.Context, a *Account, keep func(T) bool) (values []T, ids []chain.ObjectID, err error) {
	err = a.chain.rpc.Do(ctx, a.chain.need(rpc.Reads), func(ctx context.Context, s *rpc.Session) error {
		values, ids = nil, nil
		return s.Owned(ctx, a.address, k.moveType(a.chain).String(), func(page []*rpc.Object) (bool, error) {
			for _, o := range page {
				value, err := k.parse(o.Contents)
				if err != nil {
					return false, err
				}
				if keep == nil || keep(value) {
					values, ids = append(values, value), append(ids, o.ID)
				}
			}
			return true, nil
		})
	})
	if err != nil {
		return nil, nil, fmt.Errorf("list each %s of %s: %w", k.noun, a.address, err)
	}
	return values, ids, nil
}

// page returns one page of the account's objects of this kind, as in chain.Pager.
func (k objectKind[T]) page(ctx context.Context, a *Account, after []byte) (values []T, next []byte, err error) {
	var objects []*rpc.Object
	err = a.chain.rpc.Do(ctx, a.chain.need(rpc.Reads), func(ctx context.Context, s *rpc.Session) (err error) {
		objects, next, err = s.OwnedPage(ctx, a.address, k.moveType(a.chain).String(), after)
		return err
	})
	values = make([]T, len(objects))
	for i := 0; i < len(objects) && err == nil; i++ {
		values[i], err = k.parse(objects[i].Contents)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("list each %s of %s: %w", k.noun, a.address, err)
	}
	return values, next, nil
}

// input adds an object of the account to a transaction.
func (k objectKind[T]) input(ctx context.Context, d *draft, id chain.ObjectID) (value T, arg ptb.Arg, err error) {
	objects, err := d.account.chain.objects(ctx, rpc.Transactions, id)
	if err != nil {
		return value, nil, err
	}
	return k.inputOf(d, id, objects[0])
}

// inputOf is input for an object that has been read, and is nil if it does not exist.
func (k objectKind[T]) inputOf(d *draft, id chain.ObjectID, o *rpc.Object) (value T, arg ptb.Arg, err error) {
	if o == nil || !k.moveType(d.account.chain).Is(o.Type) {
		return value, nil, k.missing(id)
	}
	if o.Owner != d.account.address {
		return value, nil, fmt.Errorf("%w: %s does not own %s %s", chain.ErrNotOwner, d.account.address, k.noun, id)
	}
	value, err = k.parse(o.Contents)
	return value, d.Owned(o.ObjectRef), err
}

// Blobs implements chain.Account.
func (a *Account) Blobs(ctx context.Context) ([]chain.Blob, error) {
	blobs, _, err := blobKind.list(ctx, a, nil)
	return blobs, err
}

// BlobPage implements chain.Pager.
func (a *Account) BlobPage(ctx context.Context, after []byte) (blobs []chain.Blob, next []byte, err error) {
	return blobKind.page(ctx, a, after)
}

// ReservationPage implements chain.Pager.
func (a *Account) ReservationPage(ctx context.Context, after []byte) (reservations []chain.Storage, next []byte, err error) {
	return storageKind.page(ctx, a, after)
}

// BlobsWithID implements chain.Account. Sui has no index for it, so it reads all
// the account's blob objects, a thousand to a request. RecallBlobs does not.
func (a *Account) BlobsWithID(ctx context.Context, id codec.BlobID) ([]chain.Blob, error) {
	blobs, _, err := blobKind.list(ctx, a, func(b chain.Blob) bool { return b.BlobID == id })
	if len(blobs) > 0 && a.chain.config.Dir != "" {
		a.blobIndex().learn(id, blobs)
	}
	return blobs, err
}

// Reservations implements chain.Account.
func (a *Account) Reservations(ctx context.Context) ([]chain.Storage, error) {
	storage, _, err := storageKind.list(ctx, a, nil)
	return storage, err
}

// checkLifetime refuses a lifetime or size that the contracts would refuse. Otherwise the price of such a
// request could make it fail first with a misleading ErrFunds.
func (d *draft) checkLifetime(size uint64, epochs uint32) error {
	switch s := d.state; {
	case epochs == 0 || epochs > s.MaxEpochsAhead:
		return fmt.Errorf("%w: %d; this network takes 1 to %d", chain.ErrBadEpochs, epochs, s.MaxEpochsAhead)
	case s.Epoch > 0 && size > s.Capacity:
		return fmt.Errorf("%w: %d bytes are more than its capacity of %d", chain.ErrNetworkFull, size, s.Capacity)
	}
	return nil
}

func (p *walCoin) reserve(size uint64, epochs uint32) ptb.Arg {
	return p.pay(storageCost(p.state, size, epochs), func(coin ptb.Arg) ptb.Arg {
		return p.call("system", "reserve_space", p.Write(p.account.chain.system), p.U64(size), p.U32(epochs), coin)
	})
}

// Reserve implements chain.Account.
func (a *Account) Reserve(ctx context.Context, size uint64, epochs uint32) (chain.Storage, chain.Receipt, error) {
	out, err := a.spend(ctx, fmt.Sprintf("reserve %d bytes for %d epochs", size, epochs), func(ctx context.Context, d *draft) error {
		if err := d.checkLifetime(size, epochs); err != nil {
			return err
		}
		p, err := d.gatherWAL(ctx, storageCost(d.state, size, epochs))
		if err != nil {
			return err
		}
		d.Transfer(p.reserve(size, epochs), a.address)
		p.close()
		return nil
	})
	if err != nil {
		return chain.Storage{}, chain.Receipt{}, err
	}
	storage, err := storageKind.created(ctx, a, out)
	return storage, out.Receipt, err
}

// Register implements chain.Account. The contracts keep no list of invalid
// blobs, so it never returns chain.ErrInvalidBlob; storage nodes refuse them.
func (a *Account) Register(ctx context.Context, r chain.Registration) (chain.Blob, chain.Receipt, error) {
	return a.RegisterWithAttributes(ctx, r, nil)
}

func (d *draft) register(ctx context.Context, r chain.Registration, attributes []chain.Attribute) error {
	layout, err := codec.NewLayout(d.state.Shards, r.Size)
	if err != nil {
		return fmt.Errorf("%w: %w", chain.ErrBadSize, err)
	}
	size := uint64(layout.EncodedSize())
	var storage ptb.Arg
	if r.Storage == (chain.ObjectID{}) {
		err = d.checkLifetime(size, r.Epochs)
	} else {
		r.Epochs = 0
		_, storage, err = storageKind.input(ctx, d, r.Storage)
	}
	if err != nil {
		return err
	}
	p, err := d.gatherWAL(ctx, Cost(d.state, size, r.Epochs))
	if err != nil {
		return err
	}
	blob := p.pay(Cost(d.state, size, 0), func(coin ptb.Arg) ptb.Arg {
		if storage == nil {
			storage = p.reserve(size, r.Epochs)
		}
		return d.call("system", "register_blob", d.Write(d.account.chain.system), storage,
			d.ID(r.BlobID), d.ID(r.Root), d.U64(uint64(r.Size)), d.U8(encodingRS2), d.Bool(r.Deletable), coin)
	})
	d.setAttributes(blob, attributes)
	d.Transfer(blob, d.account.address)
	p.close()
	return nil
}

func (d *draft) certificate(c chain.Certificate) []ptb.Arg {
	return []ptb.Arg{d.Bytes(c.Signature[:]), d.Bytes(c.Signers), d.Bytes(c.Message)}
}

// explainWrongEpoch turns the refusal of a certificate into ErrWrongEpoch if it was signed in another epoch.
// The contracts check the signature against the current committee first, and so report only a bad signature.
func (c *Chain) explainWrongEpoch(ctx context.Context, err error, signed chain.Epoch) error {
	if errors.Is(err, chain.ErrBadCertificate) || errors.Is(err, chain.ErrUnderweight) {
		if state, stateErr := c.State(ctx); stateErr == nil && state.Epoch != signed {
			return fmt.Errorf("%w: the certificate is of epoch %d, and this is epoch %d; collect signatures again",
				chain.ErrWrongEpoch, signed, state.Epoch)
		}
	}
	return err
}

// Certify implements chain.Account.
func (a *Account) Certify(ctx context.Context, object chain.ObjectID, c chain.Certificate) (chain.Blob, chain.Receipt, error) {
	confirmation, err := chain.ParseConfirmation(c.Message)
	if err != nil {
		return chain.Blob{}, chain.Receipt{}, err
	}
	var blob chain.Blob
	out, err := a.transact(ctx, func(ctx context.Context, d *draft) (err error) {
		var arg ptb.Arg
		if blob, arg, err = blobKind.input(ctx, d, object); err != nil {
			return err
		}
		if blob.CertifiedEpoch != 0 { // the contracts would report an old certificate's epoch instead
			return fmt.Errorf("%w, since epoch %d", chain.ErrAlreadyCertified, blob.CertifiedEpoch)
		}
		d.call("system", "certify_blob", append([]ptb.Arg{d.Read(a.chain.system), arg}, d.certificate(c)...)...)
		return nil
	})
	if errors.Is(err, move.ErrAbortBlobID) {
		err = fmt.Errorf("%w: it confirms blob %s, and the object is for %s", chain.ErrBadCertificate, confirmation.BlobID, blob.BlobID)
	}
	if err != nil {
		return chain.Blob{}, chain.Receipt{}, a.chain.explainWrongEpoch(ctx, err, confirmation.Epoch)
	}
	blob.CertifiedEpoch = confirmation.Epoch
	return blob, out.Receipt, nil
}

// Delete implements chain.Account.
func (a *Account) Delete(ctx context.Context, object chain.ObjectID) (chain.Storage, chain.Receipt, error) {
	var blob chain.Blob
	out, err := a.transact(ctx, func(ctx context.Context, d *draft) (err error) {
		var arg ptb.Arg
		if blob, arg, err = blobKind.input(ctx, d, object); err == nil {
			d.Transfer(d.call("system", "delete_blob", d.Read(a.chain.system), arg), a.address)
		}
		return err
	})
	if err != nil {
		return chain.Storage{}, chain.Receipt{}, err
	}
	return blob.Storage, out.Receipt, nil
}

// Transfer implements chain.Account.
func (a *Account) Transfer(ctx context.Context, object chain.ObjectID, to chain.Address) (chain.Receipt, error) {
	out, err := a.transact(ctx, func(ctx context.Context, d *draft) error {
		_, arg, err := blobKind.input(ctx, d, object)
		if err == nil {
			d.Transfer(arg, to)
		}
		return err
	})
	return out.Receipt, err
}
