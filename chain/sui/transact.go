package sui

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/outbox"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// maxDrafts bounds how often a request is built. It is built again only if the last try certainly had no effect.
const maxDrafts = 3

// ErrFunds means that the wallet has too little SUI or WAL.
var ErrFunds = errors.New("not enough funds")

var (
	errStateChanged = errors.New("the chain changed under the transaction")
	errRejected     = errors.New("the transaction was rejected")
	// errCannotRun is for a transaction that Sui rejected when it was sent again, and of which there is no record.
	errCannotRun = errors.New("it can no longer run, and no endpoint knows that it has")
)

// draft is a transaction being built on a reading of the state.
type draft struct {
	ptb.Builder
	account *Account
	*reading
	// cost is the FROST that it pays, and mist the SUI that it takes from the gas coin.
	cost, mist uint64
}

// call calls the current version of the contracts.
func (d *draft) call(module, function string, args ...ptb.Arg) ptb.Arg {
	return d.Call(d.root.Package, module, function, args...)
}

// outcome is a transaction that succeeded.
type outcome struct {
	chain.Receipt
	effects *pb.Effects
}

// transact builds a transaction, sends it and waits for its outcome. Meanwhile the wallet sends no other.
func (a *Account) transact(ctx context.Context, build func(context.Context, *draft) error) (outcome, error) {
	return a.spend(ctx, "", build)
}

// spend is transact for a payment, which a retry must not make twice. It fails without sending if the
// wallet's last transaction had the same purpose and an unknown outcome, and now turns out to have succeeded.
func (a *Account) spend(ctx context.Context, purpose string, build func(context.Context, *draft) error) (outcome, error) {
	ctx, cancel := a.chain.rpc.Bind(ctx)
	defer cancel()
	box, release, err := a.acquire(ctx, purpose)
	if err != nil {
		return outcome{}, err
	}
	defer release()
	for drafts := 1; ; drafts++ {
		out, err := a.attempt(ctx, box, purpose, build, drafts > 1)
		if err == nil {
			return out, nil
		}
		a.chain.advance(progress{staleState: 1})
		if drafts == maxDrafts || !worthRebuilding(err) {
			return outcome{}, err
		}
		log.Debugf("building the transaction again: %v", err)
	}
}

// worthRebuilding reports whether the transaction certainly had no effect, for
// a reason that a newer state may cure.
func worthRebuilding(err error) bool {
	if abort, ok := errors.AsType[move.Abort](err); ok {
		return abort.Outdated()
	}
	// A simulation refuses inputs that another user of the wallet has just spent.
	return errors.Is(err, errStateChanged) || errors.Is(err, errRejected) ||
		rpc.Refused(err, codes.InvalidArgument)
}

// acquire locks the wallet against other goroutines and processes, and settles any transaction left in its outbox.
func (a *Account) acquire(ctx context.Context, purpose string) (box *outbox.Box, release func(), err error) {
	if a.chain.config.Dir == "" {
		return nil, nil, errors.New("a transaction needs a directory to wait in for its outcome; set sui.Config.Dir")
	}
	if err := a.sending.lock(ctx); err != nil {
		return nil, nil, err
	}
	if box, err = outbox.Open(ctx, a.chain.config.Dir, a.chain.rpc.Genesis, a.address); err != nil {
		a.sending.unlock()
		return nil, nil, err
	}
	release = func() {
		box.Close()
		a.sending.unlock()
	}
	a.chain.advance(progress{checkpoint: box.Checkpoint})
	if box.Transaction != nil {
		digest, repeated := ptb.Transaction(box.Transaction).Digest(), purpose != "" && purpose == box.Purpose
		effects, err := a.settle(ctx, box, true)
		a.chain.advance(progress{staleState: 1, stalePools: 1})
		switch {
		case err == nil && repeated && effects.GetStatus().GetSuccess():
			release()
			return nil, nil, fmt.Errorf("an earlier attempt to %s has turned out to succeed, as transaction %s, so this one was not sent; "+
				"repeat it only if there is more to do", purpose, digest)
		case err == nil:
			log.Infof("the earlier transaction %s is settled (success: %v)", digest, effects.GetStatus().GetSuccess())
		case errors.Is(err, errCannotRun):
			log.Warnf("dropping the earlier transaction %s: %v", digest, errCannotRun)
		default:
			release()
			return nil, nil, fmt.Errorf("an earlier transaction must be settled first: %w", err)
		}
	}
	return box, release, nil
}

func (a *Account) attempt(ctx context.Context, box *outbox.Box, purpose string, build func(context.Context, *draft) error, retry bool) (outcome, error) {
	cur, err := a.chain.currentReading(ctx)
	if err != nil {
		return outcome{}, err
	}
	d := &draft{account: a, reading: cur}
	if err := build(ctx, d); err != nil {
		return outcome{}, err
	}
	tx, err := d.addGas(ctx, retry)
	if err != nil {
		return outcome{}, err
	}
	if err := box.Save(outbox.Record{Checkpoint: box.Checkpoint, Transaction: tx, Signature: tx.Sign(a.wallet), Purpose: purpose}); err != nil {
		return outcome{}, err
	}
	effects, err := a.settle(ctx, box, false)
	if err == nil {
		err = failureOf(effects)
	}
	return outcome{chain.Receipt{Digest: tx.Digest(), Cost: d.cost}, effects}, err
}

func encoded(value []byte) *pb.Encoded { return &pb.Encoded{Bcs: &pb.Bcs{Value: value}} }

// settle sends the box's transaction until its outcome is known, and then
// empties the box. sent says that an earlier attempt may have reached Sui.
func (a *Account) settle(ctx context.Context, box *outbox.Box, sent bool) (*pb.Effects, error) {
	c, digest := a.chain, ptb.Transaction(box.Transaction).Digest()
	request := &pb.ExecuteTransactionRequest{
		Transaction: encoded(box.Transaction), Signatures: []*pb.Encoded{encoded(box.Signature)}, ReadMask: pb.Fields("effects"),
	}
	need := c.need(rpc.Transactions)
	need.FullTimeout = true
	var effects *pb.Effects
	var resent bool
	err := c.rpc.Do(ctx, need, func(ctx context.Context, s *rpc.Session) error {
		resent, sent = sent, true
		reply := new(pb.TransactionResponse)
		err := s.Call(ctx, rpc.Execute, request, reply)
		if effects = reply.GetTransaction().GetEffects(); err == nil && effects.GetStatus() == nil {
			return s.Broken("no outcome")
		}
		return err
	})

	rejected := rpc.Refused(err, codes.InvalidArgument)
	switch {
	case rejected && !resent:
		return nil, errors.Join(fmt.Errorf("%w: %w", errRejected, err), box.Save(outbox.Record{Checkpoint: box.Checkpoint}))
	case rpc.Refused(err, codes.FailedPrecondition):
		return nil, fmt.Errorf("%w: transaction %s waits for an object that another has locked, at worst until the Sui epoch ends; "+
			"let one program use this wallet, or give all the same directory (%s)", chain.ErrUnavailable, digest, err.Error())
	case err != nil && !rejected:
		return nil, unknownOutcome(digest, err)
	}

	// Wait for the checkpoint even though the transaction is final, because only then do storage nodes learn
	// of it. Look for a rejected one too: if it ran when it was first sent, an endpoint may reject it for its spent inputs.
	final, lookupErr := c.awaitCheckpoint(ctx, digest)
	switch {
	case lookupErr == nil:
		c.advance(progress{checkpoint: final.GetCheckpoint(), staleState: 1})
		c.poller.expect(final.GetCheckpoint())
		if err := box.Save(outbox.Record{Checkpoint: max(box.Checkpoint, final.GetCheckpoint())}); err != nil {
			log.Warnf("transaction %s is final, and will be sent again to no effect: %v", digest, err)
		}
		return final.GetEffects(), nil
	case rejected && errors.Is(lookupErr, errCannotRun):
		lapsed := fmt.Errorf("%w: transaction %s: %w (%s)", chain.ErrUnavailable, digest, errCannotRun, err.Error())
		return nil, errors.Join(lapsed, box.Save(outbox.Record{Checkpoint: box.Checkpoint}))
	case rejected:
		return nil, unknownOutcome(digest, lookupErr)
	}
	// Leave the transaction in the outbox, so that the next one waits for its checkpoint. Clear its purpose,
	// since the caller is told of the outcome.
	c.advance(progress{staleState: 1})
	log.Warnf("transaction %s is final, but no endpoint has its checkpoint yet; are they behind?", digest)
	told := box.Record
	told.Purpose = ""
	_ = box.Save(told) // if this fails, spend refuses one repeat of the same payment
	return effects, nil
}

func unknownOutcome(digest chain.Digest, cause error) error {
	if !errors.Is(cause, chain.ErrUnavailable) {
		cause = fmt.Errorf("%w: %w", chain.ErrUnavailable, cause)
	}
	return fmt.Errorf("transaction %s may have run, and is sent again before this wallet's next one: %w", digest, cause)
}

// awaitCheckpoint waits until an endpoint has the transaction in a checkpoint. The error is errCannotRun if
// it is not found, and an endpoint still denied knowing it after half of Config.Timeout.
func (c *Chain) awaitCheckpoint(ctx context.Context, digest chain.Digest) (*pb.ExecutedTransaction, error) {
	need := c.need(rpc.Transactions)
	need.FullTimeout = true
	request, reply := &pb.GetTransactionRequest{Digest: digest.String(), ReadMask: pb.Fields("checkpoint", "effects")}, new(pb.TransactionResponse)
	if c.config.RateLimit > 0 { // a checkpoint takes about this long, so do not waste a limited request
		if err := rpc.Sleep(ctx, min(c.config.pollInterval()/4, 250*time.Millisecond)); err != nil {
			return nil, err
		}
	}
	var unheardFor time.Duration
	began := time.Now()
	err := c.rpc.Do(ctx, need, func(ctx context.Context, s *rpc.Session) error {
		err := s.Call(ctx, rpc.GetTransaction, request, reply)
		if rpc.Refused(err, codes.NotFound) {
			unheardFor = time.Since(began)
		} else if err != nil || reply.GetTransaction().GetCheckpoint() != 0 {
			return err
		}
		return s.Behind("transaction " + digest.String())
	})
	if err != nil && unheardFor >= c.config.Timeout/2 && ctx.Err() == nil {
		return nil, errCannotRun
	}
	return reply.GetTransaction(), err
}

// failureOf returns why a transaction that ran, or was simulated, had no effect.
func failureOf(effects *pb.Effects) error {
	if effects.GetStatus().GetSuccess() {
		return nil
	}
	failure := effects.GetStatus().GetError()
	switch failure.GetKind() {
	case pb.ExecutionError_MOVE_ABORT:
		return move.Abort{Module: failure.GetAbort().GetLocation().GetModule(), Code: failure.GetAbort().GetAbortCode()}
	case pb.ExecutionError_INSUFFICIENT_GAS:
		return fmt.Errorf("%w, which ran out of gas; try again", errStateChanged)
	case pb.ExecutionError_INSUFFICIENT_COIN_BALANCE:
		return fmt.Errorf("%w, whose coin became too small; try again", errStateChanged)
	case pb.ExecutionError_CONGESTION:
		return fmt.Errorf("%w, which Sui cancelled because Walrus is congested; try again", errStateChanged)
	}
	return fmt.Errorf("the transaction failed on Sui: %.500s", failure.GetDescription())
}

// created reads the object of this kind that a transaction made for its sender.
func (k objectKind[T]) created(ctx context.Context, a *Account, out outcome) (value T, err error) {
	var refs []ptb.ObjectRef
	for _, o := range out.effects.GetChangedObjects() {
		id, err := chain.ParseObjectID(o.GetObjectId())
		if err == nil && o.GetIdOperation() == pb.Effects_ChangedObject_CREATED && rpc.OwnerOf(o.GetOutputOwner()) == a.address {
			refs = append(refs, ptb.ObjectRef{ID: id, Version: o.GetOutputVersion()})
		}
	}
	need := a.chain.need(rpc.Transactions)
	need.FullTimeout = true
	err = a.chain.rpc.Do(ctx, need, func(ctx context.Context, s *rpc.Session) error {
		objects, err := s.Versions(ctx, refs)
		if err != nil {
			return err
		}
		for _, o := range objects {
			if o != nil && k.moveType(a.chain).Is(o.Type) {
				value, err = k.parse(o.Contents)
				return err
			}
		}
		return s.Behind("the new " + k.noun)
	})
	if err != nil {
		err = fmt.Errorf("transaction %s succeeded, but its %s cannot be read: %w", out.Digest, k.noun, err)
	}
	return value, err
}
