package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// A stranger to a closed network cannot reach the voters, and does not learn who they are. So it hands its
// announcement, or its redemption of an invitation, to any node that it knows, which submits it.

// maxJoinPeers bounds the nodes that are given one such transaction.
const maxJoinPeers = 4

var errVotersAway = fmt.Errorf("%w: the network takes no writes at present; try again later", chain.ErrUnavailable)

// submitThrough has peers submit a transaction of the wallet's, which complete fills in. It returns nil as soon
// as one has done so, and otherwise a refusal if any has given one. network is zero if it is not known.
func (k *link) submitThrough(ctx context.Context, peers []peer.ID, network chain.NetworkID, complete func(*pb.Transaction) error) error {
	peers = peers[:min(len(peers), maxJoinPeers)]
	var calls sync.WaitGroup
	defer calls.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	errs := make(chan error, len(peers))
	for _, id := range peers {
		calls.Go(func() { errs <- k.submitThroughOne(ctx, id, network, complete) })
	}
	var refused, failed error
	for range peers {
		switch err := <-errs; {
		case err == nil:
			return nil
		case errors.Is(err, chain.ErrUnavailable):
			failed = cmp.Or(failed, err)
		default:
			refused = cmp.Or(refused, err)
		}
	}
	return cmp.Or(context.Cause(ctx), refused, failed, errVotersAway)
}

func (k *link) submitThroughOne(ctx context.Context, id peer.ID, network chain.NetworkID, complete func(*pb.Transaction) error) error {
	var resp *pb.Response
	stream, err := k.dial(ctx, id, accessProtocol)
	if err == nil {
		resp, err = k.answerChallenge(ctx, stream, func(c *pb.Challenge) ([]byte, error) {
			if network != (chain.NetworkID{}) && !bytes.Equal(c.Network, network[:]) {
				return nil, fmt.Errorf("%w: peer %s now belongs to network 0x%x, and not to %s; ask for a new invitation or address", ErrWrongNetwork, id, c.Network, network)
			}
			wallet := k.wallet.Load()
			sender := wallet.Address()
			tx := &pb.Transaction{Network: c.Network, Sender: sender[:], Anchor: c.Anchor, Nonce: nonce()}
			err := complete(tx)
			raw, _ := rules.SignTransaction(wallet, tx)
			return raw, err
		})
	}
	switch {
	case errors.Is(err, ErrWrongNetwork):
		return err
	case err != nil:
		return fmt.Errorf("%w: peer %s does not answer (%s)", chain.ErrUnavailable, id, oneLine(err))
	}
	return refusal(resp)
}

// askToJoin announces the node through peers, and with that redeems its invitation if it has one.
func (l *Ledger) askToJoin(ctx context.Context, peers []peer.ID, network chain.NetworkID) error {
	return l.link.submitThrough(ctx, peers, network, func(tx *pb.Transaction) error {
		announce, err := rules.NewAnnounce(l.key, l.possession(), l.identity.profile(l.self), tx)
		if err != nil {
			return err
		}
		announce.Rules, tx.Call = l.link.rules, &pb.Transaction_Announce{Announce: announce}
		if l.invitation != nil {
			rules.AddRedemption(tx, l.invitation.key(), l.self)
		}
		return nil
	})
}

// awaitsInvitation reports whether the node has an invitation left, and need of it.
func (l *Ledger) awaitsInvitation() bool {
	self, _ := l.view().Member(l.self)
	return l.invitation != nil && self.Stake == 0
}

// askAgainToJoin is askToJoin for a node that has a ledger, and so keeps running whatever the answer is.
func (l *Ledger) askAgainToJoin(ctx context.Context) {
	err := l.askToJoin(ctx, distinct(l.link.givenPeers(), l.others()), l.link.net.ID)
	if l.invitation == nil || errors.Is(err, chain.ErrUnavailable) || ctx.Err() != nil {
		return
	}
	l.invitation = nil
	if self, _ := l.view().Member(l.self); err == nil {
		l.refresh(ctx, l.link.peerTimeout/4)
	} else if !self.Retired { // a retired node's is usually the one that once admitted it
		log.Warnf("this node is not admitted: %v", err)
	}
}

// submitForStranger submits the caller's own announcement, or a redemption. Its errors are fit for a stranger.
func (x *exchange) submitForStranger(ctx context.Context, raw []byte) error {
	tx, err := x.link.net.ParseTransaction(raw)
	if err != nil {
		return err
	}
	if tx.Node == nil && tx.Redemption == nil || tx.Node != nil && peer.ID(tx.Node.PeerId) != x.from {
		return fmt.Errorf("%w: only the caller's own announcement, or a redemption, is taken here", rules.ErrMalformed)
	}
	if view := x.view(); tx.Redemption == nil && sameProfile(tx.Node.Profile, view.Profile(x.from)) && !view.NeedsAnnouncement(x.from, tx.Node.Rules) {
		return nil
	}
	// A refusal ends the caller's attempts, so it is given only on the newest state.
	outcomes, _, err := x.db.Screen(tx)
	if err == nil && outcomes[0].Err != nil {
		if !x.refresh(ctx, x.link.peerTimeout/2) {
			return errVotersAway
		}
		outcomes, _, err = x.db.Screen(tx)
	}
	if err != nil {
		return errVotersAway
	}
	if err = outcomes[0].Err; outcomes[0].Logged {
		err = x.submitWithinQuota(ctx, tx)
	}
	if err != nil && !errors.Is(err, chain.ErrNotAllowed) {
		log.Debugw("cannot submit for a stranger", "peer", x.from, "error", err)
		return errVotersAway // since err may name the voters, or the height
	}
	return err
}

// submitWithinQuota keeps announcements, which anyone can make, from taking up the node's calls to the voters.
func (x *exchange) submitWithinQuota(ctx context.Context, tx *rules.Transaction) error {
	release, err := x.joiners.take(x.from, tx.Redemption != nil)
	if err != nil {
		return err
	}
	defer release()
	a, err := x.submit(ctx, tx.Raw)
	if err == nil {
		err = refusal(a.Response)
	}
	if errors.Is(err, chain.ErrNoAccess) { // the voters refuse this node, which is no verdict on the caller
		return errVotersAway
	}
	return err
}

// withRelays returns each peer once, and after them the relays that their addresses go through. A closed
// network's relays pass no stranger on, but being members they can let one in themselves.
func withRelays(given []peer.AddrInfo) (all []peer.AddrInfo) {
	add := func(info peer.AddrInfo) {
		i := slices.IndexFunc(all, func(other peer.AddrInfo) bool { return other.ID == info.ID })
		if i < 0 {
			i, all = len(all), append(all, peer.AddrInfo{ID: info.ID})
		}
		all[i].Addrs = append(all[i].Addrs, info.Addrs...)
	}
	for _, info := range given {
		add(info)
	}
	for _, info := range given {
		for _, addr := range info.Addrs {
			if via, circuit := multiaddr.SplitFunc(addr, isCircuit); len(circuit) > 0 {
				if relay, err := peer.AddrInfoFromP2pAddr(via); err == nil {
					add(*relay)
				}
			}
		}
	}
	return all
}

func isCircuit(c multiaddr.Component) bool { return c.Code() == multiaddr.P_CIRCUIT }
