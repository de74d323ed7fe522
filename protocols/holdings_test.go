package protocols

import (
	"context"
	"errors"
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// Holdings confirms the shards asked about, two at a time. Without confirming, it names only primary slivers.
func (s oneBlob) Holdings(_ context.Context, _ Caller, q HoldingQuery, send func(Wanted) error) error {
	err := s.known(q.ID)
	for shards := range q.Shards.Split(2) {
		held := Wanted{shards}
		if q.Confirm {
			held[codec.Secondary] = shards
		}
		if err == nil {
			err = send(held)
		}
	}
	return err
}

func TestAServiceWithoutHoldingsRefusesAsTheFirstReleaseDoes(t *testing.T) {
	s := newOneBlob(t)
	c, to := serving(t, struct{ Service }{s})
	err := c.Holdings(t.Context(), to, []HoldingQuery{{ID: s.meta().ID()}}, func(int, Wanted) { t.Error("an answer came") })
	if !errors.Is(err, Malformed) {
		t.Fatalf("got %v", err)
	}
}

func TestANodeCannotNameShardsWithoutEndOrUnasked(t *testing.T) {
	item := uint32(0)
	held := func(bitmap ...byte) *pb.Reply {
		return &pb.Reply{Item: &item, Body: &pb.Reply_Held{Held: &pb.Held{Primary: bitmap}}}
	}
	done := &pb.Reply{Body: &pb.Reply_Done{Done: &pb.Done{}}}
	for name, wire := range map[string][]byte{
		"twice":            framed(held(1), held(1), done),
		"nothing":          framed(held(), done),
		"not asked about":  framed(held(4), done),
		"beyond the count": framed(held(0, 0, 1), done),
	} {
		queries := []HoldingQuery{{Shards: codec.NewShardSet(0, 1)}}
		if err := clientOver(scripted(wire)).Holdings(t.Context(), "node", queries, func(int, Wanted) {}); !errors.Is(err, errProtocol) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
