package node

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// healPatience is how far a helper may lag before others are asked too. It is
	// longer than a reader's: nobody waits, and each hedge is traffic.
	healPatience = 2 * time.Second
	// A previous owner slower than transferFloor bytes a second is given up for
	// recovery. An attempt that waits only for helpers slower than healFloor ends,
	// so that the next can ask everyone again.
	transferFloor, healFloor = 256 << 10, 32 << 10
	// healMemory is what one decoding or encoding may hold before it turns to
	// temporary files.
	healMemory = 48 << 20
)

// core is a node that knows its network. Its parts share these fields, which do
// not change once it runs.
type core struct {
	*Node
	self      peer.ID
	shards    int
	plane     plane
	blocked   map[codec.BlobID]bool
	custodian custodian
	room      *room
	// sweepSoon says that there is space to give back to the file system.
	sweepSoon signal

	follower *follower
	service  *service
	healer   *healer
	handover *handover
	reviewer *reviewer
	census   *censusTaker
	disputes *disputes
	priority limit.Priority

	server   *protocols.Server
	gossip   *protocols.Gossip // nil when it is off
	helpers  *protocols.Client
	network  gather.Network
	gatherer *gather.Gatherer
	client   *client.Client
}

func newCore(n *Node, plane plane, state *chain.State) (*core, error) {
	c := &core{Node: n, self: n.host.ID(), shards: state.Shards, plane: plane, blocked: map[codec.BlobID]bool{}}
	for _, id := range n.config.Blocklist {
		c.blocked[id] = true
	}
	c.custodian = custodian{n.store, custody.Config{
		Self: c.self, Key: n.identity.BLS.Public(), Shards: c.shards, MaxEpochsAhead: state.MaxEpochsAhead,
		Blocked: c.blocked, Page: walkPage,
	}}
	c.room, c.sweepSoon = &room{store: n.store, least: int64(codec.MaxPartSize(c.shards))}, newSignal()
	c.follower, c.service, c.healer = newFollower(c), newService(c), newHealer(c)
	c.handover, c.reviewer, c.census, c.disputes = newHandover(c), newReviewer(c), newCensusTaker(c.custodian, c.ledgerFork), newDisputes(c)
	if err := c.follower.commit(state, func(d decision) error { d.Start(state, n.config.Blocklist); return nil }); err != nil {
		return nil, err
	}

	if !n.config.noGossip {
		var err error
		c.gossip, err = protocols.JoinGossip(n.host, protocols.GossipConfig{
			Network: state.Network, Committee: c.committee,
			OnCertificate: c.healer.hasten, OnAttestation: c.disputes.collect,
		})
		if err != nil {
			return nil, err
		}
	}
	c.server = protocols.Serve(n.host, protocols.ServerConfig{Network: state.Network, Shards: state.Shards, Observe: n.stats.observe}, c.service)
	c.helpers = protocols.NewClient(c.server.Transport(), protocols.ClientConfig{
		Network: state.Network, Shards: state.Shards, Background: true, TempDir: n.tempDir(), Received: n.stats.received,
	})
	c.network = gather.OverLibp2p(c.helpers, c.server.Transport())
	c.gatherer = gather.New(c.network, gather.Config{
		IsSelf: func(m chain.Member) bool { return m.PeerID == c.self }, Patience: healPatience, CopyFloor: transferFloor, WaitFloor: healFloor,
		Codec: codec.Options{TempDir: n.tempDir(), Memory: healMemory},
	})
	c.client = client.New(c.server.Transport(), plane.follower, plane.account, client.Options{TempDir: n.tempDir(), Memory: buffers.GatewayMemory})
	return c, nil
}

// run does the node's background work until ctx ends.
func (c *core) run(ctx context.Context) {
	var tasks sync.WaitGroup
	for _, task := range []func(context.Context){
		c.follower.follow, c.follower.serveCatchUps, c.healer.run, c.healer.serveCertificates,
		c.handover.run, c.reviewer.run, c.census.run, c.disputes.run, c.sweep, c.scrub, c.plane.drive,
	} {
		tasks.Go(func() { task(ctx) })
	}
	<-ctx.Done()
	c.server.Close()
	tasks.Wait()
	if c.gossip != nil {
		c.gossip.Close()
	}
}

func (c *core) view() *view { return c.follower.current.Load() }

// committee returns the committee of an epoch, if the chain still shows it.
func (c *core) committee(epoch chain.Epoch) *chain.Committee {
	state := c.view().state
	for _, committee := range []*chain.Committee{state.Current, state.Previous} {
		if committee != nil && committee.Epoch == epoch {
			return committee
		}
	}
	return nil
}

// metadataPart returns what to keep of a blob's metadata: the shares of the
// shards that the node owns, and of those that it still holds for others.
func metadataPart(meta *codec.Metadata, owned codec.ShardSet, b blobState) []byte {
	return meta.Part(owned.Union(b.Shards()))
}

// ledgerFork returns why the ledger is known to have a second history, or nil.
func (c *core) ledgerFork() error {
	if ledger, ok := c.plane.follower.(interface{ Fork() error }); ok {
		return ledger.Fork()
	}
	return nil
}
