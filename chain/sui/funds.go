package sui

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// maxCoins is the most coins that one payment merges.
const maxCoins = 250

// Cost returns the FROST that it takes to reserve encodedSize bytes for epochs
// epochs and to register a blob in them. Gas comes on top, in SUI. With zero
// epochs it is the price of a registration alone. It saturates at math.MaxUint64.
func Cost(state *chain.State, encodedSize uint64, epochs uint32) uint64 {
	return add(storageCost(state, encodedSize, epochs), times(units(encodedSize), state.WritePrice))
}

func storageCost(state *chain.State, size uint64, epochs uint32) uint64 {
	return times(times(units(size), state.StoragePrice), uint64(epochs))
}

// units counts started MiB.
func units(size uint64) uint64 { return size>>20 + min(1, size%(1<<20)) }

func times(a, b uint64) uint64 {
	if high, low := bits.Mul64(a, b); high == 0 {
		return low
	}
	return math.MaxUint64
}

func add(a, b uint64) uint64 { return a + min(b, math.MaxUint64-a) }

// Balance returns what the account holds, in MIST and in FROST.
func (a *Account) Balance(ctx context.Context) (sui, wal uint64, err error) {
	walType, err := a.chain.walType(ctx)
	if err != nil {
		return 0, 0, err
	}
	err = a.chain.rpc.Do(ctx, a.chain.need(rpc.Reads), func(ctx context.Context, s *rpc.Session) error {
		gas, err := a.balance(ctx, s, move.SUI)
		if err != nil {
			return err
		}
		tokens, err := a.balance(ctx, s, walType)
		sui, wal = gas.GetBalance(), tokens.GetBalance()
		return err
	})
	return sui, wal, err
}

func (a *Account) balance(ctx context.Context, s *rpc.Session, coin move.Type) (*pb.GetBalanceResponse_Balance, error) {
	reply := new(pb.GetBalanceResponse)
	err := s.Read(ctx, rpc.GetBalance, &pb.GetBalanceRequest{Owner: a.address.String(), CoinType: coin.String()}, reply)
	return reply.GetBalance(), err
}

// walType returns the type of the deployment's WAL token, which it finds in the signature of stake_with_pool.
func (c *Chain) walType(ctx context.Context) (move.Type, error) {
	c.mu.Lock()
	wal := c.wal
	c.mu.Unlock()
	if wal != (move.Type{}) {
		return wal, nil
	}
	err := c.rpc.Do(ctx, rpc.Need{Lane: rpc.Transactions}, func(ctx context.Context, s *rpc.Session) error {
		reply := new(pb.GetFunctionResponse)
		request := &pb.GetFunctionRequest{PackageId: c.origin.String(), ModuleName: "staking", Name: "stake_with_pool"}
		if err := s.Read(ctx, rpc.GetFunction, request, reply); err != nil {
			return err
		}
		if params := reply.GetFunction().GetParameters(); len(params) > 1 {
			for _, coinOf := range params[1].GetBody().GetTypeParameterInstantiation() {
				var ok bool
				if wal, ok = move.ParseType(coinOf.GetTypeName()); ok {
					return nil
				}
			}
		}
		return s.Broken("a staking function that takes no coin")
	})
	if err != nil {
		return move.Type{}, fmt.Errorf("find the WAL token: %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wal = wal
	return wal, nil
}

// funds are what an account can spend of one token in one transaction.
type funds struct {
	// coins are the fewest that cover the amount wanted, or else the largest.
	coins []ptb.ObjectRef
	// inCoins is the value of coins. inAddress is the address balance, and is read only if inCoins is too little.
	inCoins, inAddress uint64
}

func (a *Account) findFunds(ctx context.Context, token move.Type, want uint64) (f funds, err error) {
	err = a.chain.rpc.Do(ctx, a.chain.need(rpc.Transactions), func(ctx context.Context, s *rpc.Session) error {
		f = funds{}
		var coins []parsed[uint64]
		err := s.Owned(ctx, a.address, token.Coin(), func(page []*rpc.Object) (bool, error) {
			for _, o := range page {
				value, err := move.ParseCoin(o.Contents)
				if err != nil {
					return false, err
				}
				coins = append(coins, parsed[uint64]{value, o})
			}
			slices.SortStableFunc(coins, func(a, b parsed[uint64]) int { return cmp.Compare(b.value, a.value) })
			coins, f = coins[:min(len(coins), maxCoins)], funds{}
			for _, coin := range coins {
				if f.inCoins < want {
					f.coins, f.inCoins = append(f.coins, coin.ObjectRef), add(f.inCoins, coin.value)
				}
			}
			return f.inCoins < want, nil
		})
		if err != nil || f.inCoins >= want {
			return err
		}
		balance, err := a.balance(ctx, s, token)
		f.inAddress = balance.GetAddressBalance()
		return err
	})
	return f, err
}

// decimal writes MIST as SUI, or FROST as WAL.
func decimal(n uint64) string {
	return strings.TrimSuffix(strings.TrimRight(fmt.Sprintf("%d.%09d", n/1e9, n%1e9), "0"), ".")
}

// walCoin is the WAL that a transaction spends, merged into one coin from which each payment is split.
type walCoin struct {
	*draft
	wal  move.Type
	coin ptb.Arg
	// temporary says that the transaction itself makes the coin, and so must destroy it when it is empty.
	temporary bool
}

// gatherWAL merges at least total FROST into one coin. The caller must spend exactly total, and then call close.
func (d *draft) gatherWAL(ctx context.Context, total uint64) (*walCoin, error) {
	wal, err := d.account.chain.walType(ctx)
	if err != nil {
		return nil, err
	}
	f, err := d.account.findFunds(ctx, wal, total)
	if err != nil {
		return nil, err
	}
	if have := add(f.inCoins, f.inAddress); have < total {
		return nil, fmt.Errorf("%w: wallet %s can spend %s WAL, and this takes %s; send it more", ErrFunds, d.account.address, decimal(have), decimal(total))
	}
	var coins []ptb.Arg
	for _, ref := range f.coins {
		coins = append(coins, d.Owned(ref))
	}
	if f.inCoins < total {
		coins = append(coins, d.Withdraw(wal, total-f.inCoins))
	} else if total == 0 {
		coins = append(coins, d.CoinCall("zero", wal))
	}
	if len(coins) > 1 {
		d.Merge(coins[0], coins[1:])
	}
	d.cost = total
	return &walCoin{draft: d, wal: wal, coin: coins[0], temporary: len(f.coins) == 0}, nil
}

// giveWAL passes call a coin of so many FROST, for it to consume.
func (d *draft) giveWAL(ctx context.Context, frost uint64, call func(coin ptb.Arg)) error {
	p, err := d.gatherWAL(ctx, frost)
	if err != nil {
		return err
	}
	call(d.Split(p.coin, frost))
	p.close()
	return nil
}

// pay gives call a coin of exactly price, and makes the transaction abort unless call empties it. So if the
// price has changed either way, the transaction fails and is built again.
func (p *walCoin) pay(price uint64, call func(coin ptb.Arg) ptb.Arg) ptb.Arg {
	coin := p.Split(p.coin, price)
	result := call(coin)
	p.CoinCall("destroy_zero", p.wal, coin)
	return result
}

func (p *walCoin) close() {
	if p.temporary {
		p.CoinCall("destroy_zero", p.wal, p.coin)
	}
}
