package local

import (
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/internal/frame"
)

// A node proves itself to whomever it calls, and its status page calls candidates.
func TestAProofShowsACandidateNoHeader(t *testing.T) {
	t.Parallel()
	ctx, founder := t.Context(), plainNode(t).boot()
	candidate := plainNode(t).boot(founder)
	candidate.shutDown()

	h, proofs := newHost(t, candidate.peerKey), make(chan *pb.Proof, 1)
	h.SetStreamHandler(accessProtocol, func(s network.Stream) {
		conn, proof := frame.New(ctx, s, time.Minute), &pb.Proof{}
		defer conn.Close()
		if conn.Send(&pb.Challenge{Network: founder.link.net.ID[:], Nonce: nonce()}) == nil && conn.Receive(proof, maxRequest) == nil {
			proofs <- proof
			_ = conn.Send(&pb.Response{}) // the caller reports a failure
		}
	})
	ok(t, h.Connect(ctx, infos(founder)[0]))
	showsHeader := func() bool {
		must(founder.link.answerChallenge(ctx, must(founder.link.dial(ctx, h.ID(), accessProtocol)), nil))
		return (<-proofs).Tip != nil
	}
	if founder.view().Profile(h.ID()) == nil || showsHeader() {
		t.Error("the candidate is not listed, or is shown the newest header")
	}
	if ok(t, founder.Account().Admit(ctx, h.ID(), 0)); !showsHeader() {
		t.Error("an admitted node is shown no header")
	}
}
