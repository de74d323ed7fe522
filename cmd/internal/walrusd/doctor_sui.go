package walrusd

import (
	"context"
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/units"
)

// lowGas is the balance, in MIST, below which doctor advises topping up the wallet.
const lowGas = 500_000_000

// checkSui returns the chain's state, or nil.
func (d *doctor) checkSui(ctx context.Context) *chain.State {
	ctx, cancel := context.WithTimeout(ctx, 3*checkTimeout)
	defer cancel()
	config := *d.config.Sui
	var wallet *chain.Wallet
	if d.config.Key != nil {
		if key, own, err := d.config.Keys(); err == nil {
			config.NodeKey, wallet = key.Public(), own
		}
	}
	connection, err := sui.Dial(ctx, config)
	var state *chain.State
	if err == nil {
		defer connection.Close()
		if _, err = connection.Head(ctx); err == nil {
			state, err = connection.State(ctx)
		}
	}
	if err != nil {
		d.report("chain", problem, "%v", err)
		return nil
	}
	genesis := connection.Genesis()
	d.report("chain", fine, "the deployment on Sui chain %x is in epoch %d, with %s", genesis[:4], state.Epoch, units.Count(len(state.Current.Members), "member"))
	if wallet != nil {
		if err := checkKeyForSui(d.config.Key.GetPublic()); err != nil {
			d.report("entry", problem, "%v", err)
			return state
		}
		account := connection.Account(wallet)
		d.checkWallet(ctx, account)
		d.checkEntry(ctx, account, state)
	}
	return state
}

func (d *doctor) checkWallet(ctx context.Context, account *sui.Account) {
	switch mist, frost, err := account.Balance(ctx); {
	case err != nil:
		d.report("wallet", problem, "cannot read the balance of %s: %v", account.Address(), err)
	case mist == 0:
		d.report("wallet", problem, "%s has no SUI, and a node pays gas in every epoch; send it some", account.Address())
	case mist < lowGas:
		d.report("wallet", warning, "%s has only %s for gas; send it more", account.Address(), units.FormatCoins(mist, "SUI"))
	default:
		d.report("wallet", fine, "%s has %s and %s", account.Address(), units.FormatCoins(mist, "SUI"), units.FormatCoins(frost, "WAL"))
	}
}

// checkEntry compares the node with what the chain says of it.
func (d *doctor) checkEntry(ctx context.Context, account *sui.Account, state *chain.State) {
	self, _ := peer.IDFromPrivateKey(d.config.Key) // checkKey has reported any error
	id, err := account.Node(ctx, self)
	nodes := slices.Concat(state.Current.Members, state.Others)
	i := slices.IndexFunc(nodes, func(m chain.Member) bool { return m.ID == id })
	switch {
	case errors.Is(err, chain.ErrNotMember):
		d.report("entry", problem, "its wallet has not registered it; run `walrusd register`, or give the --wallet and --bls-key that it was registered with")
	case err != nil:
		d.report("entry", problem, "%v", err)
	case i < 0:
		d.report("entry", warning, "node %s has too little stake for a committee; run `walrusd stake`", id)
	case d.health != nil && !slices.ContainsFunc(transportsOf(d.health.Addrs), func(a ma.Multiaddr) bool { return ma.Contains(nodes[i].Addrs, a) }):
		d.report("entry", warning, "the chain has the addresses %q, of which the node knows none; if they are old, run `walrusd set-address`", joinAddrs(nodes[i].Addrs))
	default:
		d.report("entry", fine, "it is node %s, with a stake of %s", id, units.FormatCoins(nodes[i].Stake, "WAL"))
	}
}
