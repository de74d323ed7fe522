// Package sui is the control plane of the Walrus contracts on Sui, reached
// through the gRPC API of full nodes. It trusts those nodes: it checks no
// validator signatures.
//
// Dial gives a Chain, which reads state and events. Chain.Account adds a wallet
// for transactions, and Account.Operator those of a storage node.
package sui

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	logging "github.com/ipfs/go-log/v2"
	"golang.org/x/crypto/blake2b"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

var log = logging.Logger("walrus/sui")

var (
	_ chain.Follower = (*Chain)(nil)
	_ chain.Account  = (*Account)(nil)
	_ chain.Operator = (*Operator)(nil)
)

// Chain is a connection to one deployment. It is safe for concurrent use, and
// makes no requests while it is not being called.
type Chain struct {
	config  Config
	rpc     *rpc.Client
	network chain.NetworkID
	// origin is the first version of the contracts, which names their objects' types.
	origin          chain.ObjectID
	system, staking ptb.Shared

	// reading is held while the state is read.
	reading turn
	feed    feed

	mu       sync.Mutex // guards all below
	known    knowledge
	latest   *snapshot
	senders  map[chain.Address]turn
	wal      move.Type
	gasPrice gasPrice
}

// knowledge is what this process has seen of the chain. No read may contradict it.
type knowledge struct {
	checkpoint uint64
	stage      move.Stage
	// doubts and poolDoubts count the times that the state, and the pools too,
	// were known or suspected to have changed.
	doubts, poolDoubts uint64
}

// turn is a mutex that a context can give up on.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turn) release() { <-t }

// Dial connects to a deployment. If no endpoint answers, the error is
// chain.ErrUnavailable. One that answers from another chain is an error too.
func Dial(ctx context.Context, config Config) (*Chain, error) {
	config = config.withDefaults()
	if config.System == (chain.ObjectID{}) || config.Staking == (chain.ObjectID{}) {
		return nil, errors.New("the deployment's system and staking objects are not given; name them, or use a preset")
	}
	if config.Timeout < 0 || config.AddrRefresh < 0 {
		return nil, errors.New("the timeout and the address refresh for Sui cannot be negative")
	}
	client, err := rpc.Dial(ctx, rpc.Options{
		Endpoints: config.Endpoints, Headers: config.Headers, ChainID: config.ChainID,
		Limit: config.RateLimit, Timeout: config.Timeout,
	})
	if err != nil {
		return nil, err
	}
	c := &Chain{
		config: config, rpc: client, reading: newTurn(), feed: feed{woken: make(chan struct{})}, senders: map[chain.Address]turn{},
		network: blake2b.Sum256(slices.Concat([]byte("walrus/sui"), client.Genesis[:], config.System[:])),
	}
	if err := client.Do(ctx, rpc.Need{}, c.findDeployment); err != nil {
		return nil, errors.Join(err, client.Close())
	}
	return c, nil
}

func (c *Chain) findDeployment(ctx context.Context, s *rpc.Session) error {
	ids := []chain.ObjectID{c.config.System, c.config.Staking}
	objects, err := s.Objects(ctx, ids...)
	if err != nil {
		return err
	}
	for i, want := range []move.Type{{Module: "system", Name: "System"}, {Module: "staking", Name: "Staking"}} {
		o := objects[i]
		if o == nil {
			return fmt.Errorf("chain %x has no %s object %s; check the ID and the network", c.rpc.Genesis[:4], want.Module, ids[i])
		}
		is, _ := move.ParseType(o.Type)
		if i == 0 {
			c.origin = is.Package
		}
		if want.Package = c.origin; is != want || o.SharedSince == 0 {
			return fmt.Errorf("%s is a %.200s, and not this deployment's shared %s object; check the ID", o.ID, o.Type, want.Module)
		}
	}
	c.system = ptb.Shared{ID: ids[0], InitialVersion: objects[0].SharedSince}
	c.staking = ptb.Shared{ID: ids[1], InitialVersion: objects[1].SharedSince}
	return nil
}

// Genesis returns the chain's ID: the digest of its first checkpoint.
func (c *Chain) Genesis() chain.Digest { return c.rpc.Genesis }

// Close ends the connections, and the calls under way. A transaction whose
// outcome is unknown stays in Config.Dir.
func (c *Chain) Close() error { return c.rpc.Close() }

// learn adds to what is known.
func (c *Chain) learn(k knowledge) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.known.checkpoint, c.known.stage = max(c.known.checkpoint, k.checkpoint), max(c.known.stage, k.stage)
	c.known.doubts += k.doubts
	c.known.poolDoubts += k.poolDoubts
}

// need asks for an endpoint that has all that this process has seen.
func (c *Chain) need(lane rpc.Lane) rpc.Need {
	c.mu.Lock()
	defer c.mu.Unlock()
	return rpc.Need{Lane: lane, Height: c.known.checkpoint}
}

// objects reads the newest versions of objects, with nil for each that does not exist.
func (c *Chain) objects(ctx context.Context, lane rpc.Lane, ids ...chain.ObjectID) (objects []*rpc.Object, err error) {
	err = c.rpc.Do(ctx, c.need(lane), func(ctx context.Context, s *rpc.Session) error {
		objects, err = s.Objects(ctx, ids...)
		return err
	})
	return objects, err
}

// kind is a type of object that accounts own.
type kind[T any] struct {
	module, name, noun string
	parse              func([]byte) (T, error)
}

var (
	blobKind    = kind[chain.Blob]{"blob", "Blob", "blob object", move.ParseBlob}
	storageKind = kind[chain.Storage]{"storage_resource", "Storage", "reservation", move.ParseStorage}
	capKind     = kind[chain.NodeID]{"storage_node", "StorageNodeCap", "node capability", move.ParseCap}
)

func (k kind[T]) in(c *Chain) move.Type {
	return move.Type{Package: c.origin, Module: k.module, Name: k.name}
}

// held is a value and the object that holds it.
type held[T any] struct {
	value T
	*rpc.Object
}

func (k kind[T]) read(ctx context.Context, c *Chain, lane rpc.Lane, id chain.ObjectID) (held[T], error) {
	objects, err := c.objects(ctx, lane, id)
	if err != nil {
		return held[T]{}, err
	}
	if objects[0] == nil || !k.in(c).Is(objects[0].Type) {
		return held[T]{}, fmt.Errorf("%w: %s is no %s of this network", chain.ErrNoObject, id, k.noun)
	}
	value, err := k.parse(objects[0].Contents)
	return held[T]{value, objects[0]}, err
}

// Blob implements chain.Reader.
func (c *Chain) Blob(ctx context.Context, id chain.ObjectID) (chain.Blob, error) {
	blob, err := blobKind.read(ctx, c, rpc.Reads, id)
	return blob.value, err
}
