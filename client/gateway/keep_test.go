package gateway

import (
	"net/http"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/devnet"
)

func TestKeepNeedsAskingForAndAnUpgradedNetwork(t *testing.T) {
	t.Parallel()
	network := must(devnet.Start(t.Context(), devnet.Config{
		Dir: t.TempDir(), Nodes: 1, Shards: 10, Configure: func(_ int, config *node.Config) { config.Genesis.Rules = 1 },
	}))
	t.Cleanup(func() { _ = network.Close() })
	ctx, s, data := t.Context(), startSite(t, network, Config{}), randomBytes(10)
	account := must(must(s.client()).Account()).(*local.Account)
	s.put("?keep=true", data).fails(http.StatusBadRequest, "CANNOT_KEEP")
	if objects := must(account.Blobs(ctx)); len(objects) > 0 {
		t.Fatalf("a refused store left %+v", objects)
	}

	must(account.Upgrade(ctx))
	waitFor(t, "the new rules", func() bool { return must(must(s.client()).Chain().State(ctx)).CanKeep() == nil })
	plain := s.put("?permanent=true", data).stored().NewlyCreated.BlobObject
	if plain.Kept || plain.Storage.End != 2 {
		t.Fatalf("the default gave %+v", plain)
	}
	if kept := s.put("?permanent=true&keep=true&epochs=1", data).stored().NewlyCreated.BlobObject; !kept.Kept || kept.ID != plain.ID {
		t.Fatalf("storing again gave %+v", kept)
	}
	if again := s.put("?permanent=true&keep=true", data).stored().AlreadyCertified; again == nil || !again.Kept {
		t.Fatalf("a third time gave %+v", again)
	}

	// Another account's permanent blob is no reason to leave this one unkept.
	other := randomBytes(11)
	s.put("?permanent=true&epochs=53&send_object_to="+chain.Address{1}.String(), other).stored()
	if own := s.put("?permanent=true&keep=true", other).stored().NewlyCreated; own == nil || !own.BlobObject.Kept {
		t.Fatalf("beside another account's object it gave %+v", own)
	}
}
