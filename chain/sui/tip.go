package sui

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// Anyone can name a transaction that does not exist, so Tip asks only a few times, over 3 seconds.
const (
	tipTries      = 5
	firstTipPause = 200 * time.Millisecond
)

var tipMask = pb.Fields("transaction.bcs", "effects.status", "checkpoint", "timestamp", "balance_changes")

// PayTip implements chain.TipPayer.
func (a *Account) PayTip(ctx context.Context, to chain.Address, mist uint64, input [72]byte) (chain.Receipt, error) {
	out, err := a.spend(ctx, fmt.Sprintf("tip %s for upload %x", to, input), func(_ context.Context, d *draft) error {
		d.Raw(input[:])
		d.Transfer(d.takeSUI(mist), to)
		return nil
	})
	return out.Receipt, err
}

// Tip implements chain.TipReader.
func (c *Chain) Tip(ctx context.Context, transaction chain.Digest, to chain.Address) (chain.Tip, error) {
	for try := range tipTries {
		if try > 0 {
			if err := rpc.Sleep(ctx, firstTipPause<<(try-1)); err != nil {
				return chain.Tip{}, err
			}
		}
		switch tx, err := c.checkpointed(ctx, transaction); {
		case err != nil:
			return chain.Tip{}, fmt.Errorf("read transaction %s: %w", transaction, err)
		case tx == nil:
		case !tx.GetEffects().GetStatus().GetSuccess():
			return chain.Tip{}, fmt.Errorf("%w: transaction %s failed, and so paid no tip", chain.ErrNoObject, transaction)
		default:
			return chain.Tip{
				Input:    ptb.Transaction(tx.GetTransaction().GetBcs().GetValue()).FirstInput(),
				Received: received(tx.GetBalanceChanges(), to),
				Time:     time.Unix(tx.GetTimestamp().GetSeconds(), int64(tx.GetTimestamp().GetNanos())),
			}, nil
		}
	}
	return chain.Tip{}, fmt.Errorf("%w: transaction %s is in no checkpoint of this chain; check the digest and the network, or try again", chain.ErrNoObject, transaction)
}

// checkpointed returns a transaction with the fields of tipMask, or nil if the endpoint has it in no checkpoint.
func (c *Chain) checkpointed(ctx context.Context, digest chain.Digest) (tx *pb.ExecutedTransaction, err error) {
	err = c.rpc.Do(ctx, c.need(rpc.Reads), func(ctx context.Context, s *rpc.Session) error {
		reply := new(pb.TransactionResponse)
		err := s.Call(ctx, rpc.GetTransaction, &pb.GetTransactionRequest{Digest: digest.String(), ReadMask: tipMask}, reply)
		switch found := reply.GetTransaction(); {
		case rpc.Refused(err, codes.NotFound):
		case err != nil:
			return err
		case found.GetTimestamp() == nil:
		case found.GetEffects().GetStatus() == nil || ptb.Transaction(found.GetTransaction().GetBcs().GetValue()).Digest() != digest:
			return s.Broken("another transaction than was asked for, or no outcome")
		default:
			tx = found
		}
		return nil
	})
	return tx, err
}

// received returns the MIST that an address gained. Sui lists one net change for each address and token.
func received(changes []*pb.BalanceChange, to chain.Address) uint64 {
	for _, change := range changes {
		if id, err := chain.ParseObjectID(change.GetAddress()); err == nil && chain.Address(id) == to && move.SUI.Is(change.GetCoinType()) {
			if mist, err := strconv.ParseUint(change.GetAmount(), 10, 64); err == nil { // a loss does not parse
				return mist
			}
		}
	}
	return 0
}
