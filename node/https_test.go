package node_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

// apis makes some nodes of a private network look to all others as production's do on Sui: with an HTTPS
// address, and no peer ID.
type apis struct {
	t testing.TB
	// https has the indexes of those nodes. The other nodes' API is off.
	https []int
	// on is false while the devnet starts, since that looks for every node's peer ID.
	on atomic.Bool

	mu        sync.Mutex // guards the maps
	listeners map[int]*net.TCPListener
	members   map[peer.ID]chain.Member
}

// startMixed returns a network whose client sees it so too.
func startMixed(t testing.TB, nodes, shards int, https ...int) (*testnet, *apis) {
	a := &apis{t: t, https: https, listeners: map[int]*net.TCPListener{}, members: map[peer.ID]chain.Member{}}
	n := start(t, nodes, shards, soleVoter, noGossip, a.configure)
	a.on.Store(len(https) > 0)
	n.changeEpoch() // so that the nodes read the members again
	n.client = a.client(n, false)
	return n, a
}

// configure gives a node a copy of a listener that outlives it, so that it keeps its port.
func (a *apis) configure(i int, c *node.Config) {
	self := must(peer.IDFromPrivateKey(c.Key))(a.t)
	c.WithFollower(func(f chain.Follower) chain.Follower {
		return rewritten{f, f.(chain.Snapshotter), func(m chain.Member) chain.Member { return a.rewrite(m, m.PeerID == self) }}
	})
	a.mu.Lock()
	defer a.mu.Unlock()
	if !slices.Contains(a.https, i) {
		return
	}
	if a.listeners[i] == nil {
		listener := must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))(a.t)
		a.listeners[i] = listener
		a.t.Cleanup(func() { _ = listener.Close() })
	}
	file := must(a.listeners[i].File())(a.t)
	defer file.Close()
	point := must(must(c.WithAPIListener(must(net.FileListener(file))(a.t)))(a.t).PublicKey.Bytes())(a.t)
	a.members[self] = chain.Member{APIAddress: c.API.Listen, NetworkKey: append([]byte{2 | point[64]&1}, point[1:33]...)}
}

func (a *apis) rewrite(m chain.Member, keepPeerID bool) chain.Member {
	a.mu.Lock()
	defer a.mu.Unlock()
	if api, ok := a.members[m.PeerID]; ok && a.on.Load() {
		if m.APIAddress, m.NetworkKey, m.Addrs = api.APIAddress, api.NetworkKey, nil; !keepPeerID {
			m.PeerID = ""
		}
	}
	return m
}

// client returns a new client. With peerIDs, the members that speak HTTPS claim libp2p too, but cannot be dialled.
func (a *apis) client(n *testnet, peerIDs bool) *client.Client {
	host := must(p2p.New(p2p.Config{}))(a.t)
	reader := rewritten{Follower: readerOnly{Reader: must(n.Dial(n.ctx))(a.t).Chain()}, rewrite: func(m chain.Member) chain.Member {
		if m = a.rewrite(m, false); peerIDs && m.PeerID == "" {
			m.PeerID = peer.ID(m.ID[:])
		}
		return m
	}}
	c := client.New(protocols.Over(host), reader, n.founder, client.Options{})
	a.t.Cleanup(func() { check(a.t, errors.Join(c.Close(), host.Close())) })
	return c
}

type readerOnly struct {
	chain.Reader
	events
}

type events interface {
	Events(context.Context, chain.Cursor) (chain.Batch, error)
	Head(context.Context) (chain.Cursor, error)
}

// rewritten is a chain whose members pass through rewrite.
type rewritten struct {
	chain.Follower
	chain.Snapshotter
	rewrite func(chain.Member) chain.Member
}

func (r rewritten) State(ctx context.Context) (*chain.State, error) {
	shared, err := r.Follower.State(ctx)
	if err != nil {
		return nil, err
	}
	rewrite := func(members []chain.Member) (all []chain.Member) {
		for _, m := range members {
			all = append(all, r.rewrite(m))
		}
		return all
	}
	state := *shared
	for _, c := range []**chain.Committee{&state.Previous, &state.Current, &state.Next} {
		if *c != nil {
			*c = &chain.Committee{Epoch: (*c).Epoch, Shards: (*c).Shards, Members: rewrite((*c).Members)}
		}
	}
	state.Others = rewrite(state.Others)
	return &state, nil
}

func TestACommitteeOfBothKindsStoresHealsAndMovesShards(t *testing.T) {
	t.Parallel()
	n, a := startMixed(t, 4, 40, 1, 2, 3)
	blobs := append(n.storeMany(2, 300_000), must(n.tryStore(nil, client.StoreOptions{Epochs: 50, Permanent: true}))(t))
	n.awaitHeld(blobs...)
	n.mustRead(blobs...)
	if assessment := must(n.client.Assess(n.ctx, patience))(t); assessment.Writes.Shards != 40 {
		t.Errorf("the members' health gives %+v", assessment.Writes)
	}
	if err := n.client.Read(n.ctx, codec.BlobID{1}, io.Discard); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("an unknown blob gave %v", err)
	}
	uncertified := n.encode(content(9, 100))
	n.register(uncertified)
	if err := n.client.Read(n.ctx, uncertified.meta.ID(), io.Discard); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("a blob that is not certified gave %v", err)
	}
	check(t, readBack(n.ctx, a.client(n, true), blobs[0]))

	// One shard is recovered from symbols, most of which come over HTTPS.
	check(t, n.Node(0).Lose(n.Node(0).Owned().First(1), blobs[0].ID))
	n.awaitHeldBy(0, blobs[0])
	if reads := n.Node(0).Traffic().Reads; reads != 0 {
		t.Errorf("it has read %d whole blobs", reads)
	}
	// Storing again gives a member what it has lost.
	check(t, n.Node(1).Drop(n.Node(1).Owned(), blobs[1].ID))
	check(t, n.Node(2).Drop(n.Node(2).Owned().First(2), blobs[1].ID))
	must(n.tryStore(blobs[1].data, client.StoreOptions{Epochs: 50, Force: true}))(t)
	n.awaitHeld(blobs[1])

	// Shards move both ways, and each giver frees them on the taker's word.
	for _, stakes := range [][2]uint64{{1600, 400}, {400, 1600}} {
		check(t, errors.Join(n.founder.Admit(n.ctx, n.id(0), stakes[0]), n.founder.Admit(n.ctx, n.id(1), stakes[1])))
		n.changeEpoch()
		n.awaitHeld(blobs...)
		n.awaitOnlyOwn(0, blobs...)
		n.awaitOnlyOwn(1, blobs...)
	}

	// Neither of the two that are left has a third of the shards, and only one knows the blob's size.
	n.stop(1, 2)
	want := protocols.BlobStatus{Deletable: 1, DeletableCertified: 1, CertifiedEpoch: 2}
	if status := must(n.client.Status(n.ctx, blobs[0].ID))(t); status != want {
		t.Errorf("the status is %+v", status)
	}
	n.mustRead(blobs[0])
}

func TestAProofTravelsOverHTTPS(t *testing.T) {
	t.Parallel()
	n, _ := startMixed(t, 4, 10, 1, 2, 3)
	e := n.cheat(content(1, 5000), codec.Secondary, 9)
	object, confirmation := n.register(e)
	api, state, signatures := nodeapi.NewClient(nodeapi.ClientConfig{Shards: 10}), n.state(), map[int]chain.Signature{}
	defer api.Close()
	for i, m := range state.Current.Members {
		if m.PeerID != "" {
			signatures[i] = must(n.raw.Put(n.ctx, m.PeerID, confirmation, e.meta, e.send))(t)
		} else {
			signatures[i] = must(api.Member(m).Put(n.ctx, confirmation, e.meta, m.Shards, e.send))(t)
		}
	}
	_, _, err := n.founder.Certify(n.ctx, object, must(state.Current.Aggregate(confirmation.Bytes(), signatures))(t))
	check(t, err)
	if err := n.client.Read(n.ctx, e.meta.ID(), io.Discard); !errors.Is(err, client.ErrInconsistent) {
		t.Fatalf("the read gave %v", err)
	}
	// Without gossip, only a member that collects the attestations itself can mark the blob.
	eventually(t, func() error {
		if status, err := n.client.Status(n.ctx, e.meta.ID()); err != nil || !status.Invalid {
			return fmt.Errorf("the status is %+v: %w", status, err)
		}
		return nil
	})
}

func TestANodeThatTurnsTheAPIOnServesTheWholeMetadataOfOlderBlobs(t *testing.T) {
	t.Parallel()
	n, a := startMixed(t, 4, 100)
	b := n.storeMany(1, 1000)[0]
	if part := must(n.Node(1).Store().Metadata(b.ID))(t); len(part) == codec.MaxPartSize(100) {
		t.Fatal("it has the whole metadata already")
	}
	a.https = []int{1}
	n.stop(1)
	check(t, n.StartNode(n.ctx, 1))
	api := nodeapi.NewClient(nodeapi.ClientConfig{Shards: 100})
	defer api.Close()
	builder := codec.NewMetadataBuilder(b.ID, 100)
	check(t, api.Member(a.members[n.id(1)]).Metadata(n.ctx, []codec.BlobID{b.ID}, func(_ int, part protocols.MetadataPart, _ *protocols.Refusal) error {
		_, err := builder.Add(part.Part)
		return err
	}))
	if part := must(n.Node(1).Store().Metadata(b.ID))(t); builder.Metadata() == nil || len(part) != codec.MaxPartSize(100) {
		t.Errorf("it has not served the whole metadata, or keeps %d bytes", len(part))
	}
}

// BenchmarkHTTPS stores and reads 32 MiB on four nodes. The two kinds of connection take turns, so that both meet
// the same noise, and it reports medians.
func BenchmarkHTTPS(b *testing.B) {
	overLibp2p, _ := startMixed(b, 4, 1000)
	overHTTPS, _ := startMixed(b, 4, 1000, span(0, 4)...)
	times := map[string][]time.Duration{}
	for seed := uint64(0); b.Loop(); seed++ {
		data := content(seed, 32<<20)
		for name, n := range map[string]*testnet{"libp2p": overLibp2p, "https": overHTTPS} {
			start := time.Now()
			id := n.store(data).ID
			stored := time.Now()
			check(b, n.client.Read(n.ctx, id, io.Discard))
			times[name+"-store-ms"] = append(times[name+"-store-ms"], stored.Sub(start))
			times[name+"-read-ms"] = append(times[name+"-read-ms"], time.Since(stored))
		}
	}
	for unit, all := range times {
		slices.Sort(all)
		b.ReportMetric(all[len(all)/2].Seconds()*1000, unit)
	}
}
