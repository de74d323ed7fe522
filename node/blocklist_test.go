package node_test

import (
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

func TestTheBlocklistChangesWhileTheNodeRuns(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 13)
	older, data := n.store(content(1, 100)), content(2, 100)
	n.awaitHeldBy(3, older)
	check(t, n.Node(3).SetBlocklist(n.ctx, []codec.BlobID{older.ID, n.encode(data).meta.ID()}))
	newer := n.store(data)
	for _, id := range []codec.BlobID{older.ID, newer.ID} {
		if refusal := n.metadataRefusal(3, id); refusal == nil || refusal.Reason != protocols.Blocked {
			t.Fatalf("a blocked blob gave %v", refusal)
		}
	}
	must(n.raw.Status(n.ctx, n.id(3), newer.ID))(t) // the node has now seen the certification
	if n.holding(3, newer.ID) != (store.Holding{}) || n.holding(3, older.ID) == (store.Holding{}) {
		t.Fatal("the node took the newer blob, or dropped the older")
	}
	check(t, n.Node(3).SetBlocklist(n.ctx, nil))
	n.awaitHeldBy(3, older, newer)
}
