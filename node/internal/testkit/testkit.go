// Package testkit lets a part of the node be tested without a whole node. [New] gives
// two members that have a real store, host and follower, and a chain that the test writes.
// It is not in the module's internal/testkit because that cannot import node/internal.
package testkit

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/ingest"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/store"
)

// Shards is the shard count of the network.
const Shards = 10

// Member is what most parts are built from. Its Follower runs until the test ends.
type Member struct {
	Key       *chain.SecretKey
	Host      *p2p.Host
	Custodian custodian.Custodian
	Follower  *follow.Follower
	Writer    *ingest.Writer
	// Committed is the follower's signal of that name.
	Committed wait.Wakeup
}

// New returns a network in epoch 1. The first member has the shards below split, and the second the rest.
func New(t *testing.T, split int) (c *Chain, members [2]*Member) {
	keys := []*chain.SecretKey{chain.NewSecretKey([32]byte{1}), chain.NewSecretKey([32]byte{2})}
	c, all := NewWith(t, keys, []codec.ShardSet{codec.ShardRange(0, split), codec.ShardRange(split, Shards)})
	return c, [2]*Member(all)
}

// NewWith is New for members with those keys and shards.
func NewWith(t *testing.T, keys []*chain.SecretKey, shards []codec.ShardSet) (c *Chain, members []*Member) {
	first := &chain.Committee{Epoch: 1, Shards: Shards}
	for i, key := range keys {
		host := Must(p2p.New(p2p.Config{Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}}))
		t.Cleanup(func() { _ = host.Close() })
		members = append(members, &Member{Key: key, Host: host, Committed: wait.NewWakeup()})
		first.Members = append(first.Members, chain.Member{ID: chain.NodeID{byte(i + 1)}, PeerID: host.ID(), Addrs: host.Addrs(), Key: key.Public(), Shards: shards[i]})
	}
	c = &Chain{Signals: make(chan chain.Epoch, 16), Invalidations: make(chan chain.Certificate, 16), grown: make(chan struct{})}
	c.state = chain.State{Shards: Shards, Epoch: 1, MaxEpochsAhead: 53, Current: first}
	for _, m := range members {
		s := Must(store.Open(t.TempDir(), store.Options{Owner: m.Host.ID().String(), Capacity: 1 << 20, Reserve: -1}))
		t.Cleanup(func() { _ = s.Close() })
		Check(t, s.Bind("test", Shards))
		m.Custodian = custodian.Custodian{Store: s, Config: custody.Config{Self: m.Host.ID(), Key: m.Key.Public(), Shards: Shards, Page: custodian.Page}}
		m.Follower = Must(follow.New(follow.Config{Chain: c, Custodian: m.Custodian, SetMembers: m.Host.SetMembers, Committed: m.Committed}, new(c.state), nil))
		m.Writer = &ingest.Writer{
			Store: s, Shards: Shards, Priority: new(limit.Priority), Written: new(atomic.Int64),
			Owned: func() codec.ShardSet { return m.Follower.View().Owned }, WroteUnowned: func() {},
		}
		Go(t, m.Follower.Run)
	}
	return c, members
}

// Certify puts a blob on chain that lasts until end, and returns its encoding.
func (c *Chain) Certify(t *testing.T, text string, end chain.Epoch) *codec.Encoded {
	blob := Must(codec.Encode(t.Context(), strings.NewReader(text), Must(codec.NewLayout(Shards, int64(len(text)))), codec.Options{}))
	t.Cleanup(func() { _ = blob.Close() })
	id := blob.Metadata().ID()
	c.Emit(chain.BlobRegistered{BlobID: id, Object: chain.ObjectID(id), Size: int64(len(text)), End: end},
		chain.BlobCertified{BlobID: id, Object: chain.ObjectID(id), End: end})
	return blob
}

// Blob catches up with the chain, and returns what the member has of a blob.
func (m *Member) Blob(t *testing.T, blob *codec.Encoded) custody.Blob {
	Check(t, m.Follower.CatchUp(t.Context(), time.Now()))
	return Must(m.Follower.Blob(blob.Metadata().ID()))
}

// Hold stores the metadata of a blob and the slivers of the member's shards.
func (m *Member) Hold(t *testing.T, blob *codec.Encoded) {
	id, owned, out := m.Blob(t, blob).ID, m.Follower.View().Owned, m.Writer.NewBuffer(t.Context(), new(atomic.Int64))
	Check(t, errors.Join(out.Add(store.Write{ID: id, Metadata: blob.Metadata().Part(owned)}),
		out.AddEncoded(blob, codec.Primary, owned), out.AddEncoded(blob, codec.Secondary, owned), out.Flush()))
}

// Go runs a part's loop until the test ends.
func Go(t *testing.T, loop func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { loop(t.Context()) })
	t.Cleanup(running.Wait)
}

// Check fails the test on an error.
func Check(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// Must panics on an error, which is for a test's set-up.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
