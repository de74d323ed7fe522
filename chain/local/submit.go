package local

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// cannotAsk returns why this node should not believe the voters of its era, or nil.
func (l *Ledger) cannotAsk(era *rules.Era) error {
	if refused := l.refusedTakeover.Load(); refused != nil {
		return *refused
	}
	if fork := l.Fork(); fork != nil && l.db.IsRival(era.Sole()) {
		return fmt.Errorf("%w: %w", chain.ErrUnavailable, fork)
	}
	return context.Cause(l.following)
}

// askSole sends a request to the sole voter. If that has handed over, it waits a while for the replica to see it.
// If it has yet to see the entry that made it the sole voter, it is asked again for a while.
func (l *Ledger) askSole(ctx context.Context, sole peer.ID, req *pb.Request) (answer, error) {
	forwarders := l.link.givenPeers()
	if forwarder := l.forwarder.Load(); forwarder != nil {
		forwarders = []peer.ID{*forwarder}
	}
	a, err := l.link.askSole(ctx, sole, req, forwarders)
	for wait := (backoff{limit: l.link.peerTimeout / 4}); err == nil && l.isFromEarlierEra(a) && wait.last < wait.limit && wait.sleep(ctx); {
		resent := a.resent
		a, err = l.link.askSole(ctx, sole, req, forwarders)
		a.resent = a.resent || resent
	}
	if err == nil && a.Code == pb.Code_UNAVAILABLE && !bytes.Equal(a.Era, l.era().Hash) {
		l.awaitHeightFor(ctx, a.Height, l.link.peerTimeout)
	}
	return a, err
}

// isFromEarlierEra reports whether a node has refused while it was in an era that the replica has left.
func (l *Ledger) isFromEarlierEra(a answer) bool {
	tip := l.db.Tip()
	return a.Code == pb.Code_UNAVAILABLE && len(a.Era) > 0 && !bytes.Equal(a.Era, tip.Header.Next.Hash) && a.Height < tip.Height()
}

// submit gets a transaction to the voters, and again if they change before it is executed.
func (l *Ledger) submit(ctx context.Context, raw []byte) (a answer, err error) {
	tx, err := l.link.net.ParseTransaction(raw)
	if err != nil {
		return answer{Response: rules.Refusal(err)}, nil
	}
	if takeover := tx.Administer.GetTakeover(); takeover != nil {
		return l.submitTakeover(ctx, tx, peer.ID(takeover.Voter.PeerId))
	}
	resent := false
	for attempt, era := 0, (*rules.Era)(nil); attempt <= resends && era != l.era(); attempt++ {
		era = l.era()
		if a, err = l.submitIn(ctx, era, tx); err == nil && a.Code != pb.Code_UNAVAILABLE {
			break
		}
		resent = resent || a.resent
	}
	a.resent = a.resent || resent
	return a, err
}

func (l *Ledger) submitIn(ctx context.Context, era *rules.Era, tx *rules.Transaction) (a answer, err error) {
	if a.Response, err = l.order(ctx, tx); !errors.Is(err, errNotVoter) {
		return a, err
	}
	if err := l.cannotAsk(era); err != nil {
		return a, err
	}
	release, err := l.link.acquire(ctx)
	if err != nil {
		return a, err
	}
	req := l.link.submitRequest(tx.Raw, tx.Anchor)
	if era.Sole() != "" {
		a, err = l.askSole(ctx, era.Sole(), req)
	} else {
		a, err = l.link.agree(ctx, era, req, nil)
	}
	release()
	if err == nil && a.Code != pb.Code_UNAVAILABLE {
		l.awaitHeightFor(ctx, a.Height, l.link.peerTimeout)
	}
	return a, err
}

var errNotVoter = fmt.Errorf("%w: this node is not a voter", chain.ErrUnavailable)

// order has this node's own role put a transaction into an entry. A refusal is in the response. The error is
// errNotVoter if it has no such role, and otherwise for an ended ctx or a closed ledger.
func (l *Ledger) order(ctx context.Context, tx *rules.Transaction) (*pb.Response, error) {
	for {
		outcome, err := rules.Outcome{}, errNotVoter
		switch r := l.role(); {
		case r.sequencer != nil:
			outcome, err = r.sequencer.submit(ctx, tx)
		case r.voter != nil:
			outcome, err = r.voter.submit(ctx, tx)
		}
		if errors.Is(err, errRoleEnded) {
			// The transaction may be the one that has ended the role.
			outcomes, _, failure := l.db.Screen(tx)
			if failure != nil || outcomes[0].Result == nil {
				continue
			}
			outcome, err = l.door.explain(tx, outcomes[0]), nil
		}
		if err != nil {
			return nil, err
		}
		return l.response(outcome), nil
	}
}

func (l *Ledger) response(outcome rules.Outcome) *pb.Response {
	resp := &pb.Response{}
	if outcome.Err != nil {
		resp = rules.Refusal(outcome.Err)
	}
	resp.Result, resp.Height = outcome.Result, l.db.Tip().Height()
	return resp
}
