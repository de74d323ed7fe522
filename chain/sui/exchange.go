package sui

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// ErrNoExchange means that BuyWAL was given no exchange, and Config.Exchanges has none.
var ErrNoExchange = errors.New("no exchange of SUI for WAL is known on this network")

// BuyWAL changes MIST into WAL at an exchange object, as test networks have, at whatever rate that sets. If
// exchange is zero it takes one of Config.Exchanges at random.
func (a *Account) BuyWAL(ctx context.Context, exchange chain.ObjectID, mist uint64) (chain.Receipt, error) {
	if exchange == (chain.ObjectID{}) {
		known := a.chain.config.Exchanges
		if len(known) == 0 {
			return chain.Receipt{}, ErrNoExchange
		}
		exchange = known[rand.N(len(known))]
	}
	out, err := a.spend(ctx, fmt.Sprintf("change %d MIST into WAL", mist), func(ctx context.Context, d *draft) error {
		pkg, input, err := a.chain.readExchange(ctx, exchange)
		if err != nil {
			return err
		}
		wal, err := a.chain.walType(ctx)
		if err != nil {
			return err
		}
		// The merge fails, at no cost, if the exchange sells another deployment's token.
		coin := d.CoinCall("zero", wal)
		d.Merge(coin, []ptb.Arg{d.Call(pkg, "wal_exchange", "exchange_all_for_wal", d.Write(input), d.takeSUI(mist))})
		d.Transfer(coin, a.address)
		return nil
	})
	return out.Receipt, err
}

// readExchange returns an exchange object, and its package, which is not one of the Walrus contracts.
func (c *Chain) readExchange(ctx context.Context, id chain.ObjectID) (chain.ObjectID, ptb.Shared, error) {
	objects, err := c.objects(ctx, rpc.Transactions, id)
	if err != nil {
		return chain.ObjectID{}, ptb.Shared{}, err
	}
	if o := objects[0]; o != nil && o.SharedSince != 0 {
		if typ, _ := move.ParseType(o.Type); typ.Module == "wal_exchange" && typ.Name == "Exchange" {
			return typ.Package, ptb.Shared{ID: id, InitialVersion: o.SharedSince}, nil
		}
	}
	return chain.ObjectID{}, ptb.Shared{}, fmt.Errorf("%w: %s is no exchange on this chain; check the ID and the network", chain.ErrNoObject, id)
}
