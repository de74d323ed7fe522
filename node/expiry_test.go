package node_test

import (
	"errors"
	"io"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

func TestABlobStaysAsLongAsAnyRegistration(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40, func(_ int, c *node.Config) { c.WithFileSize(1 << 20) })
	put := func(seed uint64, options client.StoreOptions) blob {
		return must(n.tryStore(content(seed, 2<<20), options))(t)
	}
	short, extended, deleted := put(1, client.StoreOptions{}), put(2, client.StoreOptions{}), put(3, client.StoreOptions{Epochs: 9})
	shared := put(4, client.StoreOptions{Epochs: 9})
	put(4, client.StoreOptions{Epochs: 2, Permanent: true})
	abandoned := n.encode(content(5, 2<<20))
	_, _, err := n.founder.Register(n.ctx, chain.Registration{BlobID: abandoned.meta.ID(), Root: abandoned.meta.Root(), Size: 2 << 20, Epochs: 1})
	check(t, err)
	n.upload(abandoned, chain.Confirmation{Epoch: 1, BlobID: abandoned.meta.ID()}, 1)
	n.awaitHeld(short, extended, deleted, shared)
	full := n.Node(1).Health().Disk.FileBytes

	_, _, err = n.founder.Extend(n.ctx, extended.Object.ID, 1)
	check(t, err)
	for _, b := range []blob{deleted, shared} {
		_, _, err = n.founder.Delete(n.ctx, b.Object.ID)
		check(t, err)
	}
	awaitGone := func(ids ...codec.BlobID) {
		t.Helper()
		for _, id := range ids {
			for i := range n.Len() {
				n.awaitHealth(i, "rid of "+id.String(), func(protocols.Health) bool { return n.holding(i, id) == store.Holding{} })
			}
			if err := n.client.Read(n.ctx, id, io.Discard); !errors.Is(err, client.ErrNotFound) {
				t.Fatalf("reading %s gave %v", id, err)
			}
		}
	}
	awaitGone(deleted.ID)
	n.mustRead(short, extended, shared)
	n.changeEpoch()
	awaitGone(short.ID, abandoned.meta.ID())
	n.mustRead(extended, shared)
	n.changeEpoch()
	awaitGone(extended.ID, shared.ID)
	n.awaitHealth(1, "giving space back", func(h protocols.Health) bool {
		return h.Blobs == 0 && h.Disk.StoredBytes == 0 && h.Disk.FileBytes < full/10
	})
}

func TestEpochsAdvanceOnTheirTimer(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40, func(_ int, c *node.Config) { c.Genesis.EpochDuration = time.Second })
	b := n.store(content(1, 1000))
	n.awaitHealth(3, "two epochs on", func(h protocols.Health) bool { return h.Epoch >= b.Object.CertifiedEpoch+2 })
	n.mustRead(b)
}
