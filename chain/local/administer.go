package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

func (a *Account) administer(ctx context.Context, call *pb.Administer) error {
	_, _, err := a.execute(ctx, &pb.Transaction{Administer: rules.Encode(call)})
	if errors.Is(err, rules.ErrMalformed) { // the first release has no such call
		return rules.ErrNoVoters
	}
	return err
}

// AddAdministrator gives an account the founder's powers. Only an administrator may call it.
func (a *Account) AddAdministrator(ctx context.Context, account chain.Address) error {
	return a.administer(ctx, &pb.Administer{Call: &pb.Administer_Add{Add: account[:]}})
}

// RemoveAdministrator takes them from one, but not from the last. Only an administrator may call it.
func (a *Account) RemoveAdministrator(ctx context.Context, account chain.Address) error {
	return a.administer(ctx, &pb.Administer{Call: &pb.Administer_Remove{Remove: account[:]}})
}

// ElectAdministrator casts a voter's ballot. Once over two thirds of the voters have named the same account,
// that replaces all administrators. Ballots lapse when the voters or administrators change.
func (a *Account) ElectAdministrator(ctx context.Context, account chain.Address) error {
	return a.administer(ctx, &pb.Administer{Call: &pb.Administer_Elect{Elect: account[:]}})
}

// TakeOver makes one node the sole voter, when so many voters are gone for good that no entry can be decided.
// Entries that only they hold are lost. That node, and every other that is to follow it, must have it as its
// Config.AcceptTakeover. Only an administrator may call it.
func (a *Account) TakeOver(ctx context.Context, node peer.ID) error {
	view := a.ledger.view()
	switch {
	case view.State.Rules < rules.Voting:
		return rules.ErrNoVoters
	case view.VoterKey(node) == nil:
		return fmt.Errorf("%w: peer %s is not admitted, or has not been running since; `walrus info` lists the members", chain.ErrNotMember, node)
	}
	takeover := &pb.Takeover{Voter: &pb.Voter{PeerId: []byte(node), Key: view.VoterKey(node)}, Era: a.ledger.era().Hash}
	return a.administer(ctx, &pb.Administer{Call: &pb.Administer_Takeover{Takeover: takeover}})
}

// acceptsTakeover reports whether the replica may go on from a takeover by a node. A replica that is being
// fetched anew takes the history of the network that its operator has joined.
func (l *Ledger) acceptsTakeover(by peer.ID) bool {
	return by == l.acceptsTakeoverBy || l.db.Restoring()
}

// noteTakeover records err if it is a takeover that the operator has not accepted.
func (l *Ledger) noteTakeover(err error) {
	takeover, ok := errors.AsType[*ledgerdb.TakeoverError](err)
	if !ok {
		return
	}
	err = fmt.Errorf("%w: %w. Ask whether that was meant. If you agree, start this node with --accept-takeover %s; until then it keeps its ledger and its blobs as they are",
		chain.ErrUnavailable, takeover, takeover.By)
	if l.refusedTakeover.Swap(&err) == nil {
		log.Error(err)
	}
}

// submitTakeover passes a takeover to the node that it names.
func (l *Ledger) submitTakeover(ctx context.Context, tx *rules.Transaction, to peer.ID) (a answer, err error) {
	if to == l.self {
		return answer{Response: l.response(l.takeOver(ctx, tx))}, nil
	}
	return l.link.askTakeover(ctx, to, l.link.submitRequest(tx.Raw, tx.Anchor))
}

func (k *link) askTakeover(ctx context.Context, to peer.ID, req *pb.Request) (a answer, err error) {
	if a.Response, err = k.call(ctx, to, req); err != nil {
		return a, fmt.Errorf("%w: peer %s does not answer (%s); start it, or name another", chain.ErrUnavailable, to, oneLine(err))
	}
	return a, nil
}

// takeOver makes this node the sole voter, from the longest log that a running node has.
func (l *Ledger) takeOver(ctx context.Context, tx *rules.Transaction) rules.Outcome {
	refuse := func(format string, args ...any) rules.Outcome {
		return rules.Outcome{Err: fmt.Errorf("%w: %s", chain.ErrNotAllowed, fmt.Sprintf(format, args...))}
	}
	if !slices.Contains(l.era().Administrators, tx.From) {
		return refuse("only an administrator may do this, and the sender %s is none; `walrus administrators` lists them", tx.From)
	}
	if l.acceptsTakeoverBy != l.self {
		return refuse("the operator of peer %[1]s has not agreed; it must be started with --accept-takeover %[1]s, and so must every other node", l.self)
	}
	if _, err := l.Head(ctx); err == nil {
		return refuse("the voters can decide entries, so none is needed; `walrus retire` a node that is gone")
	}
	var peers []peer.ID
	for _, member := range l.view().Members() {
		if member.PeerID != l.self && l.view().Trusts(member.PeerID) {
			peers = append(peers, member.PeerID)
		}
	}
	errs := make([]error, len(peers))
	l.link.callEach(ctx, peers, l.link.tipRequest(), func(i int, resp *pb.Response, err error) {
		if err != nil {
			return
		}
		if header, err := l.compare(ctx, peers[i], resp.Header); err == nil && header.Height > l.anchor() {
			if err := l.catchUp(ctx, peers[i], header.Height); err != nil {
				errs[i] = fmt.Errorf("%w: peer %s has a longer log, which cannot be fetched (%s); try again, or stop that node", chain.ErrUnavailable, peers[i], oneLine(err))
			}
		}
	})
	if err := cmp.Or(append(errs, context.Cause(ctx))...); err != nil {
		return rules.Outcome{Err: err}
	}
	if !bytes.Equal(tx.Administer.GetTakeover().Era, l.era().Hash) {
		return refuse("the voters have changed meanwhile; look at `walrus info`, and try again")
	}
	outcome, err := l.db.TakeOver(l.voterKey, time.Now(), tx)
	if err != nil {
		return rules.Outcome{Err: err}
	}
	log.Warnf("this node has taken the ledger over, at entry %d. Retire the nodes that are gone, and leave --accept-takeover out of the next start", outcome.Result.Height)
	return outcome
}
