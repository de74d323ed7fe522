// Package node is the Walrus storage node. Start one with [Start]; package devnet
// runs a whole network of them.
//
// This package only opens the store, the host and the control plane, wires the
// node's parts together (parts.go) and reports on them (health.go). The work is
// done under node/internal, by follow, serve, heal, dispute and upkeep.
package node

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/store"
)

var log = logging.Logger("walrus/node")

var errClosed = errors.New("the node has stopped")

// Node is a running storage node.
type Node struct {
	config   Config
	identity local.Identity
	store    *store.Store
	host     *p2p.Host
	api      *apiPort // nil when the API is off
	started  time.Time
	stats    stats
	owners   ownerCheck

	// parts is nil until the node has read the chain.
	parts atomic.Pointer[parts]
	ready chan struct{}

	cancel context.CancelFunc
	// done is closed when the node has stopped, and err is set by then.
	done      chan struct{}
	err       error
	closeOnce sync.Once
	closeErr  error
}

// Start opens the data directory and listens. It does not wait for the network:
// Health answers from now on, and Ready tells when the node serves blobs.
func Start(config Config) (*Node, error) {
	if config.Key == nil || config.Dir == "" || len(config.P2P.Listen) == 0 {
		return nil, errors.New("a node needs a key, a data directory and an address to listen on")
	}
	if config.Sui != nil && (len(config.Join) > 0 || config.Token != nil) {
		return nil, errors.New("a node follows either Sui or a private network: give a Sui endpoint or an address to join, not both")
	}
	self, err := peer.IDFromPrivateKey(config.Key)
	if err != nil {
		return nil, err
	}
	n := &Node{config: config, started: time.Now(), ready: make(chan struct{}), done: make(chan struct{})}
	if n.identity, err = config.identity(); err != nil {
		return nil, err
	}
	n.store, err = store.Open(config.Dir, store.Options{
		Owner: self.String(), Capacity: config.Capacity, Reserve: config.Reserve, FileSize: config.fileSize,
	})
	if err != nil {
		return nil, err
	}
	if err := spill.Sweep(n.tempDir()); err != nil {
		log.Warnf("cannot clear old temporary files: %v", err)
	}
	network := config.P2P
	network.Key, network.Dir, network.Metrics, network.Gated = config.Key, config.Dir, config.Metrics, config.Sui == nil
	if n.host, err = p2p.New(network); err != nil {
		return nil, errors.Join(err, n.store.Close())
	}
	if err = n.registerMetrics(); err == nil {
		n.api, err = config.API.open(config.Key, config.apiListener)
	}
	if err != nil {
		return nil, errors.Join(err, n.host.Close(), n.store.Close())
	}

	ctx, cancel := context.WithCancel(context.Background())
	n.cancel = cancel
	go func() {
		defer close(n.done)
		if err := n.run(ctx); ctx.Err() == nil {
			n.err = err
		}
	}()
	return n, nil
}

func (n *Node) tempDir() string { return filepath.Join(n.config.Dir, "tmp") }

func (n *Node) run(ctx context.Context) error {
	go codec.Warm()
	control, err := n.openControlPlane(ctx)
	if err != nil {
		return err
	}
	defer func() {
		if err := control.close(); err != nil {
			log.Warnf("close the control plane: %v", err)
		}
	}()
	failing := wait.Retry{Problem: "cannot read the chain"}
	state, err := control.follower.State(ctx)
	for errors.Is(err, chain.ErrUnavailable) && wait.Pause(ctx, failing.Failed(ctx, err)) {
		state, err = control.follower.State(ctx)
	}
	if err != nil {
		return fmt.Errorf("read the chain: %w", err)
	}
	if err := n.store.Bind(state.Network.String(), state.Shards); err != nil {
		return err
	}
	p, err := n.newParts(control, state)
	if err != nil {
		return err
	}
	n.parts.Store(p)
	close(n.ready)
	p.run(ctx)
	return nil
}

// Ready waits until the node serves, or returns why it has stopped.
func (n *Node) Ready(ctx context.Context) error {
	select {
	case <-n.ready:
		return nil
	case <-n.done:
		if n.err != nil {
			return n.err
		}
		return errClosed
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Client returns a client that reads and writes through this node's host, with
// its account. It is nil until Ready, and need not be closed.
func (n *Node) Client() *client.Client {
	if p := n.parts.Load(); p != nil {
		return p.client
	}
	return nil
}

// Founded reports, once the node is Ready, whether this start made a new network.
func (n *Node) Founded() bool {
	p := n.parts.Load()
	return p != nil && p.controlPlane.founded
}

// Host returns the node's libp2p host.
func (n *Node) Host() *p2p.Host { return n.host }

// Wallet returns the node's account key.
func (n *Node) Wallet() *chain.Wallet { return n.identity.Wallet }

// Close stops the node. All that it has confirmed is on disk already.
func (n *Node) Close() error {
	n.closeOnce.Do(func() {
		n.cancel()
		<-n.done
		n.api.close()
		n.closeErr = errors.Join(n.host.Close(), n.store.Close())
	})
	return n.closeErr
}
