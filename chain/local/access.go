package local

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/gate"
)

// SetClosed closes the network to all but its nodes and the accounts that may write, or opens it to anyone.
// Only an administrator may call it.
func (a *Account) SetClosed(ctx context.Context, closed bool) error {
	if closed {
		a.ledger.caller().startProving() // or the entry would end this connection before the answer comes
	}
	return a.administerAccess(ctx, &pb.Administer{Call: &pb.Administer_SetAccess{SetAccess: &pb.SetAccess{Closed: closed}}})
}

// ShutOut is Retire for a node that is not to be trusted any longer. Its access to a closed network ends at once,
// and so does its account's unless that is allowed in its own right. The node cannot follow the ledger through
// a handover then, so its shards may have to be recovered from the others. Admit undoes it.
func (a *Account) ShutOut(ctx context.Context, node peer.ID) error {
	if a.ledger.view().State.Rules < rules.Voting {
		return errNoAccessRules
	}
	_, _, err := a.execute(ctx, &pb.Transaction{Call: &pb.Transaction_Retire{Retire: &pb.Retire{PeerId: []byte(node), ShutOut: true}}})
	return err
}

var errNoAccessRules = fmt.Errorf("%w: this network's rules have neither closed access nor invitations; upgrade every node, and have the founder run `walrus upgrade-network`", chain.ErrNotAllowed)

func (a *Account) administerAccess(ctx context.Context, call *pb.Administer) error {
	err := a.administer(ctx, call)
	if errors.Is(err, chain.ErrNotAllowed) && a.ledger.view().State.Rules < rules.Voting {
		return errNoAccessRules
	}
	return err
}

// Closed reports whether the network is closed, or may be so because the replica is behind. It costs no I/O.
func (l *Ledger) Closed() bool { return l.view().State.Closed || l.maybeClosed.Load() }

// Closed reports whether the network was closed when it last answered. It costs no I/O.
func (r *Remote) Closed() bool { return r.view().State.Closed || r.link.shutOut.Load() != nil }

// policy is the gate.Policy of a node.
type policy struct{ *Ledger }

func (p policy) Admits(c gate.Caller) bool {
	view := p.view()
	if !p.Closed() || view.Admits(c.Peer) {
		return true
	}
	mayWrite := false
	return c.Account != nil && p.db.Read(func(r rules.Reader) error {
		mayWrite = view.MayWrite(r, *c.Account)
		return nil
	}) == nil && mayWrite
}

func (p policy) Refresh(ctx context.Context) {
	select {
	case <-p.accessLearned:
	case <-ctx.Done():
	}
	if p.Closed() {
		p.refresh(ctx, p.link.peerTimeout/4)
	}
}

func (p policy) Refusal(c gate.Caller) string {
	node, isNode := p.view().Member(c.Peer)
	var remedy string
	switch {
	case node.Retired:
		remedy = fmt.Sprintf("this node has been retired. If it still has shards to hand over, an administrator must run `walrus allow 0x%x`; to be a member again, `walrus admit %s`",
			p.view().Profile(c.Peer).GetAccount(), c.Peer)
	case isNode:
		remedy = fmt.Sprintf("an administrator must run `walrus admit %s`", c.Peer)
	case c.Account != nil:
		remedy = fmt.Sprintf("an administrator must run `walrus allow %s`", chain.Address(*c.Account))
	default:
		remedy = "a client must prove an account, which takes a wallet and a release that knows closed networks. An administrator must run `walrus allow ADDRESS`, " +
			fmt.Sprintf("with what `walrus address` prints, or for a node `walrus admit %s`", c.Peer)
	}
	return fmt.Sprintf("%v; %s", chain.ErrNoAccess, remedy)
}

func noAccess(reason string) *pb.Response {
	return &pb.Response{Code: pb.Code_NOT_ALLOWED, Message: reason, NoAccess: true}
}

// admitted reports whether a stream may be served. A host without a gate has no way for accounts to prove themselves.
func (l *Ledger) admitted(stream network.Stream) bool {
	if l.link.gate == nil {
		return policy{l}.Admits(gate.Caller{Peer: stream.Conn().RemotePeer()})
	}
	return l.link.gate.Admits(stream.Conn())
}

// guardHost makes the ledger decide who may use the host. Until learnAccess, it takes the network for closed.
func (l *Ledger) guardHost() {
	l.maybeClosed.Store(true)
	if g := l.link.gate; g != nil {
		g.Exempt(accessProtocol)
		g.OnRefusal(Protocol, func(s network.Stream, reason string) { gate.Refuse(s, noAccess(reason)) })
		g.SetPolicy(policy{l})
	}
}

func (l *Ledger) recheckConnections() {
	if l.link.gate != nil {
		l.link.gate.Recheck()
	}
}

// learnAccess asks whether the network has been closed while this node was away. If no node answers, the
// replica's word stands, since an open network must stay readable with most nodes down.
func (l *Ledger) learnAccess(ctx context.Context) {
	defer close(l.accessLearned)
	closed := false
	if view := l.view(); !l.founded && !view.State.Closed {
		ctx, cancel := context.WithTimeout(ctx, l.link.peerTimeout/2)
		defer cancel()
		req := l.link.addressed(&pb.Request{Call: &pb.Request_GetState{GetState: &pb.GetState{RosterDigest: view.Wire.RosterDigest}}})
		resp, _ := l.link.race(ctx, l.others(), req, func(peer.ID, *pb.Response) error { return nil })
		closed = resp.GetState().GetClosed() || l.link.shutOut.Load() != nil
	}
	l.maybeClosed.Store(closed)
	l.recheckConnections()
}

// others returns the nodes to ask about the network, voters first.
func (l *Ledger) others() []peer.ID {
	all := distinct(l.era().Voters, l.link.givenPeers(), memberPeers(l.view(), l.self))
	return slices.DeleteFunc(all, func(id peer.ID) bool { return id == l.self })
}

// enforceAccess applies each entry to the connections that are open.
func (l *Ledger) enforceAccess() {
	for wasClosed := true; l.life.Err() == nil; {
		tip := l.db.Tip()
		if wasClosed || tip.State.Closed {
			l.recheckConnections()
		}
		wasClosed = tip.State.Closed
		select {
		case <-tip.Superseded:
		case <-l.life.Done():
		}
	}
}

// watchOwnAccess acts while other nodes refuse this one, or say that the network is closed. A node that is
// shut out may never get the entry that closed the network, and must not go on serving strangers.
func (l *Ledger) watchOwnAccess() {
	var logLimit throttle
	var asked time.Time
	for sleep(l.life, l.link.peerTimeout/4) {
		refused := l.link.shutOut.Load()
		if refused != nil || l.maybeClosed.Load() {
			behind := !l.refresh(l.life, l.link.peerTimeout/2)
			if l.maybeClosed.Swap(behind) != behind {
				l.recheckConnections()
			}
			if !behind {
				l.link.shutOut.CompareAndSwap(refused, nil) // the voters admit this node, so it was a member that lags
				refused = nil
			}
		}
		if (refused != nil || l.awaitsInvitation()) && time.Since(asked) > 2*l.link.peerTimeout {
			asked = time.Now()
			l.askAgainToJoin(l.life)
		}
		if refused != nil && l.link.shutOut.Load() != nil && l.life.Err() == nil && logLimit.allow() {
			log.Warnf("this node cannot follow the ledger, and keeps its data as it is: %v", *refused)
		}
	}
}
