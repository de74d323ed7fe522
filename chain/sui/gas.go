package sui

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

const (
	// maxBudget is the most gas that Sui lets a transaction have, in MIST. usualBudget covers nearly every
	// transaction, so more coins are merged for gas only after a simulation has run out.
	maxBudget, usualBudget = 50_000_000_000, 100_000_000
	// leastGas is what every transaction costs, and gasMargin is added to a simulation's computation. Both are in gas units.
	leastGas, gasMargin = 1000, 1000
	// gasPriceAge is how long the gas price is cached. It changes once a day.
	gasPriceAge = time.Minute
)

var errOutOfGas = errors.New("the simulation ran out of gas")

// gasPrice is the reference gas price of a Sui epoch.
type gasPrice struct {
	epoch, price uint64
	read         time.Time
}

func (c *Chain) readGasPrice(ctx context.Context, fresh bool) (gasPrice, error) {
	c.mu.Lock()
	g := c.gasPrice
	c.mu.Unlock()
	if !fresh && time.Since(g.read) < gasPriceAge {
		return g, nil
	}
	request, reply := &pb.GetEpochRequest{ReadMask: pb.Fields("epoch", "reference_gas_price")}, new(pb.GetEpochResponse)
	if err := c.rpc.Call(ctx, c.need(rpc.Transactions), rpc.GetEpoch, request, reply); err != nil {
		return gasPrice{}, fmt.Errorf("read the gas price: %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gasPrice = gasPrice{reply.GetEpoch().GetEpoch(), reply.GetEpoch().GetReferenceGasPrice(), time.Now()}
	return c.gasPrice, nil
}

// takeSUI splits a coin from the SUI that also pays for gas.
func (d *draft) takeSUI(mist uint64) ptb.Arg {
	d.mist = add(d.mist, mist)
	return d.Split(ptb.GasCoin, mist)
}

// gasSources returns the ways to pay from f, simplest first: coins, the address balance, and both. Each has the
// largest budget, up to limit, that it can cover besides the SUI that the draft takes.
func (d *draft) gasSources(f funds, g gasPrice, limit uint64) (sources []ptb.Gas) {
	genesis := d.account.chain.rpc.Genesis
	offer := func(mist uint64, coins []ptb.ObjectRef, expiration ptb.Expiration) {
		if mist >= add(d.mist, times(leastGas, g.price)) {
			sources = append(sources, ptb.Gas{Coins: coins, Price: g.price, Budget: min(mist-d.mist, limit), Expiration: expiration})
		}
	}
	// Every source expires, so that a transaction found in the outbox weeks later cannot run.
	during := ptb.During(g.epoch, genesis, rand.Uint32())
	offer(f.inCoins, f.coins, ptb.Until(g.epoch+1))
	if d.mist == 0 { // without coins there is no gas coin to take SUI from
		offer(f.inAddress, nil, during)
	}
	if drawn := min(f.inAddress, add(d.mist, limit)); drawn > 0 && (d.mist > 0 || len(f.coins) > 0) {
		balance := ptb.FromBalance(d.account.address, drawn, g.epoch, genesis)
		offer(add(f.inCoins, drawn), slices.Concat([]ptb.ObjectRef{balance}, f.coins), during)
	}
	return sources
}

// addGas returns the transaction with the gas that it needs. It simulates the draft with the very coins that
// will pay, which finds most failures at no cost. On a retry it reads the gas price afresh.
func (d *draft) addGas(ctx context.Context, retry bool) (ptb.Transaction, error) {
	a, fixed := d.account, d.account.chain.config.GasBudget
	g, err := a.chain.readGasPrice(ctx, retry)
	if err != nil {
		return nil, err
	}
	// need is the least budget that may do, as far as the simulations have shown.
	need, limit := times(leastGas, g.price), cmp.Or(fixed, maxBudget)
	if fixed != 0 && fixed < need {
		return nil, budgetError(fixed)
	}
	var have uint64
	for _, want := range []uint64{cmp.Or(fixed, usualBudget), limit} {
		f, err := a.findFunds(ctx, move.SUI, add(d.mist, want))
		if err != nil {
			return nil, err
		}
		for _, gas := range d.gasSources(f, g, limit) {
			if gas.Budget < max(need, fixed) {
				continue
			}
			switch estimate, err := d.simulate(ctx, gas); {
			case errors.Is(err, errOutOfGas) && gas.Budget == limit:
				return nil, budgetError(limit)
			case errors.Is(err, errOutOfGas):
				need = gas.Budget + 1
			case err != nil:
				return nil, err
			case fixed == 0 && estimate > gas.Budget:
				need = estimate
			default:
				gas.Budget = cmp.Or(fixed, estimate)
				return d.Finish(a.address, gas), nil
			}
		}
		if have = add(f.inCoins, f.inAddress); f.inCoins < add(d.mist, want) {
			break // those were all the funds
		}
	}
	return nil, fmt.Errorf("%w: wallet %s can spend %s SUI, and this takes at least %s; send it more",
		ErrFunds, a.address, decimal(have), decimal(add(d.mist, max(need, fixed))))
}

func budgetError(budget uint64) error {
	return fmt.Errorf("a gas budget of %d MIST is too small for this transaction; raise it, leave it to be estimated, or do less at once", budget)
}

// simulate returns the budget that the draft needs with that gas.
func (d *draft) simulate(ctx context.Context, gas ptb.Gas) (uint64, error) {
	c, reply := d.account.chain, new(pb.TransactionResponse)
	err := c.rpc.Call(ctx, c.need(rpc.Transactions), rpc.Simulate, &pb.SimulateTransactionRequest{
		Transaction: encoded(d.Finish(d.account.address, gas)), ReadMask: pb.Fields("transaction.effects"), DoGasSelection: new(false),
	}, reply)
	if err != nil {
		return 0, err
	}
	effects := reply.GetTransaction().GetEffects()
	if effects.GetStatus().GetError().GetKind() == pb.ExecutionError_INSUFFICIENT_GAS {
		return 0, errOutOfGas
	}
	used := effects.GetGasUsed()
	storage := used.GetStorageCost() - min(used.GetStorageCost(), used.GetStorageRebate())
	return min(maxBudget, add(add(used.GetComputationCost(), times(gasMargin, gas.Price)), storage)), failureOf(effects)
}
