package node_test

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

func TestChecksThatOverlapWithOtherWorkStillHold(t *testing.T) {
	t.Parallel()
	const shards = 10
	n := start(t, 1, shards)

	t.Run("a wrong sliver is refused in any piece of an upload", func(t *testing.T) {
		// Three primary slivers make a piece.
		data := content(1, 1_200_000)
		e := n.encode(data)
		_, c := n.register(e)
		for _, shard := range []codec.ShardIndex{0, 4, shards - 1} {
			sliver := e.sliver(codec.Primary, codec.Place(c.BlobID, shards).Sliver(codec.Primary, shard))
			sliver[0] ^= 1
			wantRefusal(n.raw.Put(n.ctx, n.id(0), c, e.meta, e.send))(t, protocols.WrongSliver)
			sliver[0] ^= 1
		}
		if held := n.holding(0, c.BlobID); !held.Slivers[codec.Primary].Empty() {
			t.Fatalf("the node holds %+v", held)
		}
	})

	t.Run("a staged read gives the blob, or says that its writer cheated", func(t *testing.T) {
		data := content(2, 10_001)
		honest := n.encode(data)
		n.certifyWith(honest, 0)
		var got bytes.Buffer
		if err := must(n.client.Open(n.ctx, honest.meta.ID()))(t).ReadStaged(n.ctx, &got); err != nil || !bytes.Equal(got.Bytes(), data) {
			t.Fatalf("got %d bytes and %v", got.Len(), err)
		}
		cheat := n.cheat(data, codec.Secondary, 5)
		for _, e := range []*encoding{n.cheatInPadding(data), cheat} {
			n.certifyWith(e, 0)
			if err := must(n.client.Open(n.ctx, e.meta.ID()))(t).ReadStaged(n.ctx, io.Discard); !errors.Is(err, client.ErrInconsistent) {
				t.Fatalf("a cheat gave %v", err)
			}
		}
		n.awaitInvalid(cheat.meta.ID())
	})
}
