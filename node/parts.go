package node

import (
	"cmp"
	"context"
	"crypto/tls"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/census"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/dispute"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/heal"
	"github.com/walrusd/walrusd/node/internal/ingest"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/node/internal/serve"
	"github.com/walrusd/walrusd/node/internal/upkeep"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// healHedgeDelay is how far a member may lag before healing asks others too. It is longer
	// than a reader's, because no user waits and each further request is traffic.
	healHedgeDelay = 2 * time.Second
	// A previous owner slower than transferFloor bytes a second is abandoned, and symbols
	// are used instead. An attempt that waits only for members slower than healFloor ends,
	// so that the next can ask everyone again.
	transferFloor, healFloor = 256 << 10, 32 << 10
	// healMemory is what one decoding or encoding may hold before it turns to
	// temporary files.
	healMemory = 48 << 20
)

// parts is what a node has once it has read the chain. The fields do not change after newParts.
type parts struct {
	controlPlane controlPlane
	custodian    custodian.Custodian
	follower     *follow.Follower
	writer       *ingest.Writer
	handover     *heal.Handover
	reviewer     *upkeep.Reviewer
	census       *census.Taker
	service      protocols.Service
	server       *protocols.Server
	gossip       *protocols.Gossip // nil when it is off
	client       *client.Client

	healWake wait.Wakeup
	// loops has the background work of all parts.
	loops []func(context.Context)
	// stops end the answering of callers, and the connections to members.
	stops []func()
}

// newParts builds the parts in the order in which they need each other, and starts answering peers.
func (n *Node) newParts(control controlPlane, state *chain.State) (p *parts, err error) {
	self, blocked := n.host.ID(), custody.NewBlocklist(n.config.Blocklist)
	p = &parts{controlPlane: control, healWake: wait.NewWakeup(), custodian: custodian.Custodian{Store: n.store, Config: custody.Config{
		Self: self, Key: n.identity.BLS.Public(), Shards: state.Shards, MaxEpochsAhead: state.MaxEpochsAhead,
		Blocked: blocked, Page: custodian.Page,
	}}}
	priority, reviewWake, sweepWake := new(limit.Priority), wait.NewWakeup(), wait.NewWakeup()
	coding := codec.Options{TempDir: n.tempDir(), Memory: healMemory}

	// A node calls itself through its own server, which exists only after the parts
	// that it serves. So the transport is set last; no part calls before its loop runs.
	transport := new(struct{ protocols.Transport })
	calls := protocols.ClientConfig{Network: state.Network, Shards: state.Shards, Background: true, TempDir: n.tempDir(), Received: n.stats.received}
	members, network := protocols.NewClient(transport, calls), gather.NewMixed(transport, calls)
	gatherer := gather.New(network, gather.Config{
		IsSelf:     func(m chain.Member) bool { return m.PeerID == self },
		HedgeDelay: healHedgeDelay, CopyFloor: transferFloor, WaitFloor: healFloor, Codec: coding,
	})
	var certificate func() *tls.Certificate
	if n.api != nil {
		if certificate, err = n.certificate(state); err != nil {
			return nil, err
		}
	}

	p.follower, err = follow.New(follow.Config{
		Chain: control.follower, Custodian: p.custodian, Members: members, SetMembers: n.host.SetMembers,
		HealDelay: n.config.healDelay, Committed: p.healWake, ShardsMoved: reviewWake,
	}, state, n.config.Blocklist)
	if err != nil {
		return nil, err
	}
	p.writer = &ingest.Writer{
		Store: n.store, Shards: state.Shards, Priority: priority, Written: &n.stats.storedBytes, WholeMetadata: n.api != nil,
		Owned: func() codec.ShardSet { return p.follower.View().Owned }, WroteUnowned: func() { p.reviewer.Request() },
	}
	p.reviewer = &upkeep.Reviewer{
		Custodian: p.custodian, Follower: p.follower, Network: network, Writer: p.writer, Wake: reviewWake, Freed: sweepWake,
	}
	disputes := dispute.New(dispute.Config{
		Self: self, Store: n.store, Follower: p.follower, Gatherer: gatherer, Operator: control.operator, Queued: p.healWake,
	})
	healer := heal.New(heal.Config{
		Custodian: p.custodian, Follower: p.follower, Gatherer: gatherer, Writer: p.writer, Codec: coding,
		Raise: disputes.Raise, Wake: p.healWake, Stats: &n.stats.healed,
	})
	p.handover = &heal.Handover{Healer: healer, Operator: control.operator, FailScope: n.config.Dir}
	p.census = census.New(p.custodian, p.follower.Fork)
	sweeper := upkeep.Sweeper{Custodian: p.custodian, Follower: p.follower, Wake: sweepWake}
	scrubber := upkeep.Scrubber{
		Store: n.store, Priority: priority, Rate: cmp.Or(n.config.ScrubRate, DefaultScrubRate), Rest: n.config.scrubRest, Checked: &n.stats.scrubbedBytes,
	}
	p.loops = []func(context.Context){
		p.follower.Run, healer.Run, p.handover.Run, p.reviewer.Run, p.census.Run, disputes.Run, sweeper.Run, scrubber.Run, control.drive,
	}

	if !n.config.noGossip {
		p.gossip, err = protocols.JoinGossip(n.host, protocols.GossipConfig{
			Network: state.Network, Committee: p.follower.Committee, OnAttestation: disputes.Collect,
			OnCertificate: func(c chain.Confirmation) { healer.CheckSoon(c.BlobID) },
		})
		if err != nil {
			return nil, err
		}
	}
	p.service = serve.New(serve.Config{
		Key: n.identity.BLS, Custodian: p.custodian, Follower: p.follower, Writer: p.writer, Priority: priority,
		Healer: healer, Disputes: disputes, Gossip: p.gossip, HolderCalled: gatherer.NoteContact, Report: n.Health, OwnerFaults: n.hasOwnerFaults, Served: &n.stats.servedBytes,
	})
	p.server = protocols.Serve(n.host, protocols.ServerConfig{Network: state.Network, Shards: state.Shards, Observe: n.stats.observe}, p.service)
	transport.Transport = p.server.Transport()
	p.client = client.New(transport, control.follower, control.account, client.Options{TempDir: n.tempDir(), Memory: buffers.GatewayMemory})
	p.stops = []func(){p.server.Close, network.Close, func() { _ = p.client.Close() }}
	if n.api != nil {
		p.stops = append(p.stops, n.serveAPI(p, certificate, gatherer))
	}
	return p, nil
}

// run does the node's background work until ctx ends.
func (p *parts) run(ctx context.Context) {
	var loops sync.WaitGroup
	for _, loop := range p.loops {
		loops.Go(func() { loop(ctx) })
	}
	<-ctx.Done()
	for _, stop := range p.stops {
		stop()
	}
	loops.Wait()
	if p.gossip != nil {
		p.gossip.Close()
	}
}
