package protocols

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// HoldingQuery asks which of some shards a node holds of a certified blob.
type HoldingQuery struct {
	ID     codec.BlobID
	Shards codec.ShardSet
	// Confirm makes the node name only shards that it owns, and whose two slivers it has just read
	// back from its disk. A previous owner frees its copy of the shards that are named.
	Confirm bool
}

// HoldingService is a Service that also answers get_holdings. Without it a
// server refuses that request as Malformed, as the first release does.
type HoldingService interface {
	// Holdings calls send with the slivers that the node holds, each at most once.
	Holdings(ctx context.Context, from Caller, q HoldingQuery, send func(Wanted) error) error
}

// Holdings sends up to MaxItems queries, all with the same Confirm. take gets the
// slivers that the node names, in any number of parts for each query. A node
// that does not know the request refuses it as Malformed.
func (c *Client) Holdings(ctx context.Context, to peer.ID, queries []HoldingQuery, take func(item int, held Wanted)) error {
	if len(queries) == 0 {
		return nil
	}
	m := &pb.GetHoldings{Confirm: queries[0].Confirm}
	unreported := make([]Wanted, len(queries))
	for i, q := range queries {
		m.Items = append(m.Items, &pb.GetHoldings_Item{BlobId: q.ID[:], Shards: q.Shards.Bytes()})
		unreported[i] = Wanted{q.Shards, q.Shards}
	}
	return c.list(ctx, to, &pb.Request{Body: &pb.Request_GetHoldings{GetHoldings: m}}, len(queries), func(_ *call, item int, reply *pb.Reply) error {
		if reply.GetRefusal() != nil {
			return nil
		}
		// Each reply must name something new, so their number is bounded.
		var held Wanted
		for axis, bitmap := range [][]byte{reply.GetHeld().GetPrimary(), reply.GetHeld().GetSecondary()} {
			shards, err := codec.ParseShardSet(bitmap, c.config.Shards)
			if err != nil || !shards.Minus(unreported[item][axis]).Empty() {
				return fmt.Errorf("%w: it names shards that were not asked about", errProtocol)
			}
			held[axis], unreported[item][axis] = shards, unreported[item][axis].Minus(shards)
		}
		if held.Empty() {
			return fmt.Errorf("%w: a reply names no shard", errProtocol)
		}
		take(item, held)
		return nil
	})
}

func (h *handler) holdings(m *pb.GetHoldings) error {
	service, ok := h.service.(HoldingService)
	if !ok {
		return Refuse(Malformed, "this node does not answer get_holdings")
	}
	parse := func(item *pb.GetHoldings_Item) (HoldingQuery, error) {
		q, err := queryFromWire(item.GetBlobId(), pb.Axis_AXIS_PRIMARY, item.GetShards(), h.shards)
		return HoldingQuery{ID: q.ID, Shards: q.Shards, Confirm: m.GetConfirm()}, err
	}
	return answerList(h, m.GetItems(), parse, func(item *uint32, q HoldingQuery) error {
		return service.Holdings(h.ctx, h.caller, q, func(held Wanted) error {
			if held.Empty() {
				return nil
			}
			body := &pb.Held{Primary: held[codec.Primary].Bytes(), Secondary: held[codec.Secondary].Bytes()}
			return h.send(&pb.Reply{Item: item, Body: &pb.Reply_Held{Held: body}}, nil)
		})
	})
}
