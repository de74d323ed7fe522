package local

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
)

// accessProtocol is the one that a closed network speaks with anyone. On it a caller proves an account, asks to
// join, or redeems an invitation. This file has both ends of the first, and join.go has the other two.
const accessProtocol protocol.ID = "/walrus/access/1"

// maxChallenge is above the size of a challenge, which is fixed.
const maxChallenge = 1 << 10

// noAccessError is a node's refusal of a caller that a closed network does not admit.
type noAccessError struct{ message string }

func (e noAccessError) Error() string   { return e.message }
func (e noAccessError) Unwrap() []error { return []error{chain.ErrNoAccess, chain.ErrNotAllowed} }

// checkAccess returns a noAccessError if resp is such a refusal, and then has the next stream to that peer
// begin with a proof. So a client shows its account only on a network that is closed.
func (k *link) checkAccess(from peer.ID, resp *pb.Response) error {
	if !resp.NoAccess {
		k.shutOut.Store(nil)
		if resp.State.GetClosed() && k.tip == nil { // this connection is admitted already, as after a redemption, but the next is not
			k.startProving()
		}
		return nil
	}
	message := rules.ErrorOf(pb.Code_NOT_ALLOWED, resp.Message).Error() // which makes it printable
	var err error = noAccessError{strings.TrimPrefix(message, chain.ErrNotAllowed.Error()+": ")}
	k.shutOut.Store(&err)
	if k.startProving(); k.gate != nil {
		k.gate.Forget(from)
	}
	return err
}

// orShutOut replaces the error of a request that no node has answered by a closed network's refusal, if that is why.
func (k *link) orShutOut(err error) error {
	if refused := k.shutOut.Load(); refused != nil && errors.Is(err, chain.ErrUnavailable) {
		return *refused
	}
	return err
}

// startProving has the host prove the wallet's account on every connection from now on, whatever the protocol.
func (k *link) startProving() {
	if k.gate == nil || k.wallet.Load() == nil {
		return
	}
	k.gate.StartProving(accessProtocol, func(ctx context.Context, stream network.Stream) {
		if _, err := k.answerChallenge(ctx, stream, nil); err != nil {
			log.Debugw("cannot prove the account", "peer", stream.Conn().RemotePeer(), "error", err)
		}
	})
}

// answerChallenge is the caller's end of a stream of accessProtocol. transact, unless nil, makes the
// transaction to send along.
func (k *link) answerChallenge(ctx context.Context, stream network.Stream, transact func(*pb.Challenge) ([]byte, error)) (*pb.Response, error) {
	conn, node := frame.New(ctx, stream, k.peerTimeout), stream.Conn().RemotePeer()
	defer conn.Reset() // nothing is left to deliver
	challenge := &pb.Challenge{}
	err := conn.Receive(challenge, maxChallenge)
	if err != nil {
		return nil, err
	}
	if len(challenge.Network) != len(chain.NetworkID{}) {
		return nil, errors.New("its challenge is malformed")
	}
	proof := &pb.Proof{Signature: k.wallet.Load().Sign(rules.AccessDigest(challenge, node, k.host.ID()))}
	if transact != nil {
		if proof.Transaction, err = transact(challenge); err != nil {
			return nil, err
		}
	} else if k.tip != nil && k.view() != nil && hasBeenAdmitted(k.view(), node) {
		proof.Tip = k.tip()
	}
	if err := conn.Send(proof); err != nil {
		return nil, err
	}
	return receive(conn, callTimeout)
}

// hasBeenAdmitted is false for a node that has only asked to join, as anyone can.
func hasBeenAdmitted(view *rules.View, id peer.ID) bool {
	node, _ := view.Member(id)
	return node.Retired || view.Trusts(id)
}

// serveAccess is the node's end.
func (x *exchange) serveAccess(ctx context.Context) error {
	release, err := x.streams.take(x.from, x.trusted)
	if err != nil {
		return err
	}
	defer release()
	challenge, proof := &pb.Challenge{Network: x.link.net.ID[:], Nonce: nonce(), Anchor: rules.CoarseAnchor(x.anchor())}, &pb.Proof{}
	if err := x.conn.Send(challenge); err != nil {
		return err
	}
	if err := x.conn.Receive(proof, maxRequest); err != nil {
		return err
	}
	if len(proof.Signature) > 0 {
		account, ok := chain.Signer(rules.AccessDigest(challenge, x.self, x.from), proof.Signature)
		if !ok {
			return x.refuse(fmt.Errorf("%w: the signature is not of this stream's challenge", rules.ErrMalformed))
		}
		if x.link.gate != nil {
			x.link.gate.SetAccount(x.stream.Conn(), account)
		}
	}
	resp := &pb.Response{}
	x.withKeepalive(func() {
		if len(proof.Transaction) == 0 {
			resp = x.decideAccess(ctx, proof.Tip)
		} else if err := x.submitForStranger(ctx, proof.Transaction); err != nil {
			resp = rules.Refusal(err)
		}
	})
	return x.conn.Send(resp)
}

func (x *exchange) decideAccess(ctx context.Context, tip *pb.Signed) *pb.Response {
	if x.admitted(x.stream) {
		return &pb.Response{}
	}
	if x.link.gate == nil {
		return noAccess(chain.ErrNoAccess.Error() + ", and this node serves only other nodes")
	}
	if tip != nil && !bytes.Equal(tip.Body, x.db.Tip().Header.Signed.Body) {
		x.catchUpWithCaller(ctx, tip)
	}
	if admitted, reason := x.link.gate.Decide(ctx, x.stream.Conn()); !admitted {
		return noAccess(reason)
	}
	return &pb.Response{}
}

// catchUpWithCaller fetches the entries up to a later header that the caller has shown. One of them may admit
// the caller, and no other node may be there to give them, as for a sole voter that was started on a backup.
func (x *exchange) catchUpWithCaller(ctx context.Context, tip *pb.Signed) {
	ctx, cancel := context.WithTimeout(ctx, x.link.peerTimeout/2)
	defer cancel()
	height, err := x.readTip(ctx, tip) // which tells a sole voter's restorer
	if err != nil || height <= x.anchor() || x.db.IsRival(x.from) || x.cannotAsk(x.era()) != nil {
		return
	}
	if x.era().Sole() != x.self && x.catchingUp.CompareAndSwap(false, true) {
		x.tasks.Go(func() {
			defer x.catchingUp.Store(false)
			// Once the caller has hung up, a dial would go to whatever addresses it has listed.
			ctx, cancel := context.WithTimeout(network.WithNoDial(x.life, "a caller may be anyone"), dumpTimeout)
			defer cancel()
			if err := x.catchUp(ctx, x.from, height); err != nil {
				log.Debugw("cannot catch up with a caller", "peer", x.from, "error", err)
			}
		})
	}
	_, _ = x.awaitHeight(ctx, height) // the caller tries again
}
