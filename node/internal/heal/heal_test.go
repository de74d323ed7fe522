package heal_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/heal"
	"github.com/walrusd/walrusd/node/internal/serve"
	"github.com/walrusd/walrusd/node/internal/testkit"
	"github.com/walrusd/walrusd/protocols"
)

func TestGainedShardsAreFetchedBeforeTheChainIsTold(t *testing.T) {
	c, members := testkit.New(t, 10)
	giver, taker, blob := members[0], members[1], c.Certify(t, "a blob that changes hands", 9)
	giver.Hold(t, blob)
	server := protocols.Serve(giver.Host, protocols.ServerConfig{Shards: testkit.Shards}, serve.New(serve.Config{
		Custodian: giver.Custodian, Follower: giver.Follower, Priority: giver.Writer.Priority, Served: new(atomic.Int64),
	}))
	t.Cleanup(server.Close)

	transport, stats := protocols.Over(taker.Host), new(heal.Stats)
	network := gather.OverLibp2p(protocols.NewClient(transport, protocols.ClientConfig{Shards: testkit.Shards}), transport)
	healer := heal.New(heal.Config{
		Custodian: taker.Custodian, Follower: taker.Follower, Writer: taker.Writer, Wake: taker.Committed, Stats: stats,
		Gatherer: gather.New(network, gather.Config{HedgeDelay: time.Second}),
	})
	testkit.Go(t, healer.Run)
	testkit.Go(t, (&heal.Handover{Healer: healer, Operator: c}).Run)

	c.StartChange(4)
	if epoch := <-c.Signals; epoch != 2 {
		t.Errorf("signalled epoch %d", epoch)
	}
	if b := taker.Blob(t, blob); !b.Complete(codec.ShardRange(4, 10)) || stats.Decoded.Load() != 0 {
		t.Errorf("at its signal the node held %+v, and had decoded %d blobs", b.Held, stats.Decoded.Load())
	}
}
