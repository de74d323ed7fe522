// Package devnet runs a whole Walrus network in one process, for people and for tests. Its nodes are real: each
// has its own key, store and sockets, on loopback. Start with Start, and get a client from Network.Dial.
package devnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

const (
	defaultShards        = 1000
	defaultEpochDuration = 24 * time.Hour
	// maxNodes is the size of the contracts' active set.
	maxNodes = 111
	// startingAtOnce bounds the nodes that start side by side.
	startingAtOnce = 8
)

// Config describes a network. Shards and EpochDuration count only when it is new.
type Config struct {
	// Dir holds a directory for each node. A network found there is resumed.
	Dir string
	// Nodes is the number of members, which have equal stake. Zero means those
	// that Dir has, or four.
	Nodes int
	// Shards is 1000, and EpochDuration 24 hours, if left zero.
	Shards        int
	EpochDuration time.Duration
	// Configure, if set, may change a node's configuration before each start.
	Configure func(index int, config *node.Config)
}

// Network is a running devnet. Node 0 is its founder.
type Network struct {
	config Config

	mu sync.Mutex // guards nodes
	// nodes has nil for a stopped node.
	nodes []*node.Node
}

// Start founds or resumes a network, and waits until its nodes serve and know
// each other's addresses.
func Start(ctx context.Context, config Config) (*Network, error) {
	if config.Dir == "" {
		return nil, errors.New("a devnet needs a directory")
	}
	n := &Network{config: config}
	existing := 0
	for ; ; existing++ {
		if _, err := os.Stat(n.keyPath(existing)); err != nil {
			break
		}
	}
	count := cmp.Or(config.Nodes, existing, 4)
	if _, err := os.Stat(filepath.Join(n.NodeDir(0), "ledger.db")); err == nil && count != existing {
		return nil, fmt.Errorf("%s holds a devnet of %d nodes, not %d; ask for %d, or use another directory", config.Dir, existing, count, existing)
	}
	if shards := cmp.Or(config.Shards, defaultShards); count < 1 || count > min(maxNodes, shards) {
		return nil, fmt.Errorf("a devnet of %d shards has 1 to %d nodes, not %d", shards, min(maxNodes, shards), count)
	}
	n.nodes = make([]*node.Node, count)

	err := n.StartNode(ctx, 0)
	if err == nil {
		var starting errgroup.Group
		starting.SetLimit(startingAtOnce)
		for i := 1; i < count; i++ {
			starting.Go(func() error { return n.StartNode(ctx, i) })
		}
		err = starting.Wait()
	}
	if err == nil {
		err = n.awaitAddresses(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// NodeDir returns a node's data directory.
func (n *Network) NodeDir(index int) string {
	return filepath.Join(n.config.Dir, fmt.Sprintf("node-%d", index))
}

func (n *Network) keyPath(index int) string { return n.NodeDir(index) + ".pem" }

func (n *Network) nodeConfig(index int) (node.Config, error) {
	if err := os.MkdirAll(n.config.Dir, 0o700); err != nil {
		return node.Config{}, err
	}
	key, _, err := p2p.LoadOrCreateEd25519Key(n.keyPath(index))
	config := node.Config{Key: key, Dir: n.NodeDir(index), Name: fmt.Sprintf("node-%d", index)}
	config.P2P.Listen = []multiaddr.Multiaddr{
		multiaddr.StringCast("/ip4/127.0.0.1/tcp/0"), multiaddr.StringCast("/ip4/127.0.0.1/udp/0/quic-v1"),
	}
	return config, err
}

func (n *Network) genesis() (local.Genesis, error) {
	genesis := local.Genesis{Shards: cmp.Or(n.config.Shards, defaultShards), EpochDuration: cmp.Or(n.config.EpochDuration, defaultEpochDuration)}
	for i := 1; i < n.Len(); i++ {
		config, err := n.nodeConfig(i)
		if err != nil {
			return genesis, err
		}
		member, err := config.Founding()
		if err != nil {
			return genesis, err
		}
		genesis.Members = append(genesis.Members, member)
	}
	return genesis, nil
}

// StartNode starts a stopped node and waits until it serves. With index Len it
// adds a new node, which is a candidate until the founder admits it.
func (n *Network) StartNode(ctx context.Context, index int) error {
	if index < 0 || index > n.Len() || n.Node(index) != nil {
		return fmt.Errorf("node %d is not a stopped node of this devnet", index)
	}
	config, err := n.nodeConfig(index)
	if err != nil {
		return err
	}
	running := n.running()
	for _, other := range running[:min(len(running), 3)] {
		config.Join = append(config.Join, addrInfo(other))
	}
	if index == 0 {
		if config.Genesis, err = n.genesis(); err != nil {
			return err
		}
	}
	if n.config.Configure != nil {
		n.config.Configure(index, &config)
	}
	started, err := node.Start(config)
	if err != nil {
		return fmt.Errorf("node %d: %w", index, err)
	}
	// A node gets new ports at each start. The others cannot learn them from the ledger while too few voters are up.
	for _, other := range running {
		introduce(other, started)
		introduce(started, other)
	}
	if err := started.Ready(ctx); err != nil {
		return errors.Join(fmt.Errorf("node %d: %w", index, err), started.Close())
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if index == len(n.nodes) {
		n.nodes = append(n.nodes, nil)
	}
	n.nodes[index] = started
	return nil
}

func addrInfo(n *node.Node) peer.AddrInfo {
	return peer.AddrInfo{ID: n.Host().ID(), Addrs: n.Host().Addrs()}
}

func introduce(to, other *node.Node) {
	to.Host().Peerstore().AddAddrs(other.Host().ID(), other.Host().Addrs(), peerstore.AddressTTL)
}

// awaitAddresses waits until every node has caught up, and its copy of the ledger has a current address
// of every other node.
func (n *Network) awaitAddresses(ctx context.Context) error {
	nodes := n.running()
	for i, one := range nodes {
		for !knowsAll(ctx, one, nodes) {
			select {
			case <-time.After(10 * time.Millisecond):
			case <-ctx.Done():
				return fmt.Errorf("node %d has not caught up with the ledger: %w", i, context.Cause(ctx))
			}
		}
	}
	return nil
}

func knowsAll(ctx context.Context, one *node.Node, nodes []*node.Node) bool {
	health := one.Health()
	state, err := one.Client().Chain().State(ctx)
	if err != nil || health.Chain.Error != "" || health.Status == protocols.Syncing && health.MissingBlobs == 0 {
		return false
	}
	known := slices.Concat(state.Current.Members, state.Others)
	for _, other := range nodes {
		listening := other.Host().Addrs()
		if !slices.ContainsFunc(known, func(m chain.Member) bool {
			return m.PeerID == other.Host().ID() && slices.ContainsFunc(m.Addrs, func(a multiaddr.Multiaddr) bool { return multiaddr.Contains(listening, a) })
		}) {
			return false
		}
	}
	return true
}

// StopNode stops a node and keeps its directory. Stopping it again does nothing.
func (n *Network) StopNode(index int) error {
	stopping := n.Node(index)
	if stopping == nil {
		return nil
	}
	n.mu.Lock()
	n.nodes[index] = nil
	n.mu.Unlock()
	return stopping.Close()
}

// Len returns the number of nodes, stopped ones included.
func (n *Network) Len() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.nodes)
}

// Node returns a node, or nil if it is stopped or there is none.
func (n *Network) Node(index int) *node.Node {
	n.mu.Lock()
	defer n.mu.Unlock()
	if index < 0 || index >= len(n.nodes) {
		return nil
	}
	return n.nodes[index]
}

func (n *Network) running() []*node.Node {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(n.nodes), func(one *node.Node) bool { return one == nil })
}

// Dial returns a new client with the founder's account. The caller closes it.
func (n *Network) Dial(ctx context.Context) (*client.Client, error) {
	founder, err := n.nodeConfig(0)
	if err != nil {
		return nil, err
	}
	config := client.Config{Options: client.Options{TempDir: filepath.Join(n.config.Dir, "tmp")}}
	if config.Wallet, err = node.WalletOf(founder.Key); err != nil {
		return nil, err
	}
	running := n.running()
	for _, one := range running[:min(len(running), 3)] {
		config.Peers = append(config.Peers, one.Health().Addrs...)
	}
	return client.Dial(ctx, config)
}

// Close stops all nodes, the founder last.
func (n *Network) Close() error {
	errs := make([]error, n.Len())
	var stopping sync.WaitGroup
	for i := 1; i < len(errs); i++ {
		stopping.Go(func() { errs[i] = n.StopNode(i) })
	}
	stopping.Wait()
	errs[0] = n.StopNode(0)
	return errors.Join(errs...)
}
