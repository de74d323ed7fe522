package sui

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

const (
	// longestDelay bounds the random delay before a timed call: ending the voting, or starting an epoch change.
	longestDelay = 3 * time.Minute
	// longestBackoff bounds the pause after a timed call has failed.
	longestBackoff = 5 * time.Minute
)

// Operator makes the transactions of one storage node. It implements chain.Operator.
type Operator struct {
	account *Account
	node    peer.ID
}

// Operator returns the operator of the node with that peer ID. For SyncDone the
// wallet must hold the node's StorageNodeCap; the rest needs only gas.
func (a *Account) Operator(node peer.ID) *Operator { return &Operator{a, node} }

// SyncDone implements chain.Operator.
func (o *Operator) SyncDone(ctx context.Context, epoch chain.Epoch) error {
	_, err := o.account.transact(ctx, func(ctx context.Context, d *draft) error {
		node, err := o.account.ownNode(ctx, o.node)
		if err != nil {
			return err
		}
		_, capability, err := capKind.input(ctx, d, node.cap)
		if err == nil {
			d.call("staking", "epoch_sync_done", d.Write(o.account.chain.staking), capability, d.U32(uint32(epoch)), d.Read(ptb.Clock))
		}
		return err
	})
	if errors.Is(err, move.ErrAbortSyncedTwice) {
		return nil
	}
	return err
}

// Invalidate implements chain.Operator.
func (o *Operator) Invalidate(ctx context.Context, c chain.Certificate) error {
	attestation, err := chain.ParseAttestation(c.Message)
	if err != nil {
		return err
	}
	_, err = o.account.transact(ctx, func(_ context.Context, d *draft) error {
		d.call("system", "invalidate_blob_id", append([]ptb.Arg{d.Read(o.account.chain.system)}, d.certificate(c)...)...)
		return nil
	})
	return o.account.chain.explainWrongEpoch(ctx, err, attestation.Epoch)
}

// Run advances the epochs until ctx ends or the Chain is closed. Sui has no timers: halfway through an epoch
// someone must end the voting, and at its end start the change. Each node tries after a random delay, so that
// most find it done already and pay no gas.
func (o *Operator) Run(ctx context.Context) {
	c := o.account.chain
	ctx, cancel := c.rpc.Bind(ctx)
	defer cancel()
	poll := 5 * c.config.pollInterval()
	jitter, backoff := rand.Float64(), poll
	for {
		wait, err := o.drive(ctx, jitter)
		if wait == 0 {
			jitter, wait = rand.Float64(), c.config.pollInterval()
		}
		if wait = min(wait, poll); err == nil {
			backoff = poll
		} else if ctx.Err() == nil {
			log.Warnf("cannot advance the epoch: %v", err)
			wait, backoff = backoff, min(2*backoff, longestBackoff)
		}
		if rpc.Sleep(ctx, wait) != nil {
			return
		}
	}
}

// due returns when the next timed call is allowed, or false if there is none to make.
func (r roster) due() (time.Time, bool) {
	switch s := r.staking; {
	case s.Phase == move.Syncing || s.Phase == move.Done && len(r.stakes) == 0:
		return time.Time{}, false
	case s.Epoch == 0:
		return s.FirstEpochStart, true
	case s.Phase == move.Done:
		return s.Changed.Add(s.EpochDuration / 2), true
	default:
		return s.Changed.Add(s.EpochDuration), true
	}
}

// drive makes the next timed call, or returns how long to wait for it. jitter, in [0, 1), scales the random delay.
func (o *Operator) drive(ctx context.Context, jitter float64) (time.Duration, error) {
	c := o.account.chain
	cur, err := c.currentReading(ctx)
	if err != nil {
		return 0, err
	}
	due, ok := cur.due()
	if !ok {
		return longestBackoff, nil
	}
	delay := time.Duration(jitter * float64(min(longestDelay, cur.staking.EpochDuration/10)))
	if wait := due.Add(delay).Sub(cur.now); wait > 0 {
		return wait, nil
	}
	_, err = o.account.transact(ctx, func(ctx context.Context, d *draft) error {
		switch {
		case d.stage() != cur.stage():
			return errNothingToDo
		case d.staking.Phase == move.Done:
			d.call("staking", "voting_end", d.Write(c.staking), d.Read(ptb.Clock))
			return nil
		}
		treasury, err := c.treasury(ctx)
		if err == nil {
			d.call("staking", "initiate_epoch_change_v2", d.Write(c.staking), d.Write(c.system), d.Write(treasury), d.Read(ptb.Clock))
		}
		return err
	})
	for _, lost := range []error{errNothingToDo, move.ErrAbortEpochState, move.ErrAbortNoCommittee} {
		if errors.Is(err, lost) {
			return 0, nil
		}
	}
	return 0, err
}

func (c *Chain) treasury(ctx context.Context) (ptb.Shared, error) {
	id := c.config.Treasury
	if id == (chain.ObjectID{}) {
		return ptb.Shared{}, errors.New("the epoch is over, and starting the next takes the deployment's WAL treasury object; name it")
	}
	objects, err := c.objects(ctx, rpc.Transactions, id)
	if err != nil {
		return ptb.Shared{}, err
	}
	if objects[0] == nil || objects[0].SharedSince == 0 {
		return ptb.Shared{}, fmt.Errorf("the treasury %s is no shared object on this chain; check the ID", id)
	}
	return ptb.Shared{ID: id, InitialVersion: objects[0].SharedSince}, nil
}
