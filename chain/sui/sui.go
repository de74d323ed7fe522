// Package sui is the control plane of the Walrus contracts on Sui, reached through the gRPC API of full
// nodes. It trusts those nodes: it checks no validator signatures.
//
// Start reading at Dial, which gives a Chain for state (state.go) and events (events.go). Chain.Account adds
// a wallet for transactions (transact.go), and Account.Operator those of a storage node.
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
	_ chain.Follower  = (*Chain)(nil)
	_ chain.Account   = (*Account)(nil)
	_ chain.Pager     = (*Account)(nil)
	_ chain.Recaller  = (*Account)(nil)
	_ chain.Operator  = (*Operator)(nil)
	_ chain.TipReader = (*Chain)(nil)
	_ chain.TipPayer  = (*Account)(nil)
)

// Chain is a connection to one deployment. It is safe for concurrent use, and
// makes no requests while it is not being called.
type Chain struct {
	config  Config
	rpc     *rpc.Client
	network chain.NetworkID
	// origin is the package of the contracts' first version. The types of their objects have its address.
	origin          chain.ObjectID
	system, staking ptb.Shared

	// readLock guards the making of a new reading, so that concurrent callers share one.
	readLock ctxMutex
	poller   poller

	mu       sync.Mutex // guards the fields below
	known    progress
	latest   *reading
	senders  map[chain.Address]ctxMutex
	wal      move.Type
	gasPrice gasPrice
}

// progress is how far this process has seen the chain. A reply that is older than that is refused.
type progress struct {
	checkpoint uint64
	stage      move.Stage
	// staleState counts the times that the state may have changed, and stalePools those that the pools may
	// have. A cached reading with a lower count is not used.
	staleState, stalePools uint64
}

// ctxMutex is a mutex for which a caller stops waiting when its context ends.
type ctxMutex chan struct{}

func newCtxMutex() ctxMutex { return make(ctxMutex, 1) }

func (t ctxMutex) lock(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t ctxMutex) unlock() { <-t }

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
	if config.GasBudget > maxBudget {
		return nil, fmt.Errorf("a gas budget of %d MIST is more than Sui's limit of %d; lower it", config.GasBudget, uint64(maxBudget))
	}
	client, err := rpc.Dial(ctx, rpc.Options{
		Endpoints: config.Endpoints, Headers: config.Headers, ChainID: config.ChainID,
		Limit: config.RateLimit, Timeout: config.Timeout,
	})
	if err != nil {
		return nil, err
	}
	c := &Chain{
		config: config, rpc: client, readLock: newCtxMutex(), poller: poller{woken: make(chan struct{})}, senders: map[chain.Address]ctxMutex{},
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

// advance merges k into c.known: it takes the later checkpoint and stage, and adds up the counts.
func (c *Chain) advance(k progress) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.known.checkpoint, c.known.stage = max(c.known.checkpoint, k.checkpoint), max(c.known.stage, k.stage)
	c.known.staleState += k.staleState
	c.known.stalePools += k.stalePools
}

// need returns the requirement for an endpoint that has the newest checkpoint this process has seen.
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

// objectKind is a type of object that accounts own.
type objectKind[T any] struct {
	module, name, noun string
	parse              func([]byte) (T, error)
}

var (
	blobKind    = objectKind[chain.Blob]{"blob", "Blob", "blob object", move.ParseBlob}
	storageKind = objectKind[chain.Storage]{"storage_resource", "Storage", "reservation", move.ParseStorage}
	sharedKind  = objectKind[move.SharedBlob]{"shared_blob", "SharedBlob", "shared blob", move.ParseSharedBlob}
	capKind     = objectKind[chain.NodeID]{"storage_node", "StorageNodeCap", "node capability", move.ParseCap}
)

func (k objectKind[T]) moveType(c *Chain) move.Type {
	return move.Type{Package: c.origin, Module: k.module, Name: k.name}
}

func (k objectKind[T]) missing(id chain.ObjectID) error {
	return fmt.Errorf("%w: %s is no %s of this network", chain.ErrNoObject, id, k.noun)
}

// parsed is an object with its decoded contents.
type parsed[T any] struct {
	value T
	*rpc.Object
}

func (k objectKind[T]) read(ctx context.Context, c *Chain, lane rpc.Lane, id chain.ObjectID) (parsed[T], error) {
	objects, err := c.objects(ctx, lane, id)
	if err != nil {
		return parsed[T]{}, err
	}
	if objects[0] == nil || !k.moveType(c).Is(objects[0].Type) {
		return parsed[T]{}, k.missing(id)
	}
	value, err := k.parse(objects[0].Contents)
	return parsed[T]{value, objects[0]}, err
}

// Blob implements chain.Reader.
func (c *Chain) Blob(ctx context.Context, id chain.ObjectID) (chain.Blob, error) {
	blob, err := blobKind.read(ctx, c, rpc.Reads, id)
	return blob.value, err
}
