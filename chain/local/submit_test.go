package local

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

// When four voters become one, another of them may have that entry first.
func TestASoleVoterThatIsStillInTheLastEraIsAskedAgain(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, ledgerhook.Settings{})
	founder, member := nodes[0], nodes[1]
	settle(t, nodes...)
	height := member.height()
	var asked atomic.Int32
	founder.link.host.SetStreamHandler(Protocol, func(s network.Stream) {
		conn, req := frame.New(t.Context(), s, time.Minute), &pb.Request{}
		defer conn.Close()
		if conn.Receive(req, maxRequest) != nil || req.GetHead() == nil {
			return
		}
		resp := &pb.Response{Height: height}
		if asked.Add(1) <= 2 {
			resp = rules.Refusal(errNotVoter)
			resp.Height, resp.Era = height-1, []byte("the last era")
		}
		_ = conn.Send(resp) // if this fails, so does Head
	})
	if head := must(member.Head(t.Context())); head.Checkpoint != height || asked.Load() < 3 {
		t.Fatalf("the head is %d after %d questions, want %d", head.Checkpoint, asked.Load(), height)
	}
}
