package node_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// patience bounds every wait. It is only ever reached by a test that fails.
const patience = 2 * time.Minute

func TestMain(m *testing.M) {
	// These tests mostly wait for timeouts, so more of them run at once than there are cores.
	err := flag.Set("test.parallel", "6")
	if err = errors.Join(err, p2p.SetupLogging(cmp.Or(os.Getenv("WALRUS_TEST_LOG"), "fatal"))); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// testnet is a devnet with a client that has the founder's account.
type testnet struct {
	*devnet.Network
	t       testing.TB
	ctx     context.Context
	client  *client.Client
	founder *local.Account
	// raw calls single nodes, from a stranger's host.
	raw     *protocols.Client
	rawHost *p2p.Host
	// expected keeps the encodings that nodes' slivers have been compared with.
	expected map[codec.BlobID]*encoding
}

func start(t testing.TB, nodes, shards int, configure ...func(int, *node.Config)) *testnet {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 10*patience)
	t.Cleanup(cancel)
	starting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	n := &testnet{t: t, ctx: ctx, expected: map[codec.BlobID]*encoding{}}
	n.Network = must(devnet.Start(starting, devnet.Config{Dir: t.TempDir(), Nodes: nodes, Shards: shards, Configure: func(i int, c *node.Config) {
		// Consensus among many, all in one process, would take most of the tests' time. So would any under the race detector.
		if nodes > 4 || testing.Short() {
			soleVoter(i, c)
		}
		for _, change := range configure {
			change(i, c)
		}
	}}))(t)
	t.Cleanup(func() { check(t, n.Close()) })
	n.redial()
	n.rawHost = must(p2p.New(p2p.Config{}))(t)
	t.Cleanup(func() { _ = n.rawHost.Close() })
	n.raw = protocols.NewClient(protocols.Over(n.rawHost), protocols.ClientConfig{Network: n.state().Network, Shards: shards})
	n.rawHost.SetMembers(n.state().Peers())
	return n
}

// redial replaces the client with one that remembers no slow or lying node.
func (n *testnet) redial() {
	c := must(n.Dial(n.ctx))(n.t)
	n.t.Cleanup(func() { _ = c.Close() })
	n.client, n.founder = c, must(c.Account())(n.t).(*local.Account)
}

// soleVoter has the founder order the ledger alone, so that a test can stop any of the other nodes.
func soleVoter(_ int, c *node.Config) { c.Genesis.Rules = 2 }

func noGossip(_ int, c *node.Config) { c.WithoutGossip() }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return value
	}
}

// eventually waits until condition returns nil.
func eventually(t testing.TB, condition func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		err := condition()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", patience, err)
		}
	}
}

func content(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24), byte(size)}).Read(data)
	return data
}

// blob is a stored blob and its bytes.
type blob struct {
	*client.StoreResult
	data []byte
}

func (n *testnet) state() *chain.State { return must(n.client.Chain().State(n.ctx))(n.t) }

func (n *testnet) id(index int) peer.ID { return n.Node(index).Host().ID() }

func (n *testnet) tryStore(data []byte, options client.StoreOptions) (blob, error) {
	result, err := n.client.Store(n.ctx, bytes.NewReader(data), int64(len(data)), options)
	return blob{result, data}, err
}

func (n *testnet) store(data []byte) blob {
	n.t.Helper()
	return must(n.tryStore(data, client.StoreOptions{Epochs: 50}))(n.t)
}

// storeMany stores blobs of sizes up to size, and waits until every running node has them.
func (n *testnet) storeMany(count, size int) []blob {
	n.t.Helper()
	blobs := make([]blob, count)
	for i := range blobs {
		blobs[i] = n.store(content(uint64(i), size-i%7*size/8))
	}
	n.awaitHeld(blobs...)
	return blobs
}

func readBack(ctx context.Context, c *client.Client, b blob) error {
	var got bytes.Buffer
	if err := c.Read(ctx, b.ID, &got); err != nil {
		return fmt.Errorf("read %s: %w", b.ID, err)
	}
	if !bytes.Equal(got.Bytes(), b.data) {
		return fmt.Errorf("read %s: other bytes came back", b.ID)
	}
	return nil
}

func (n *testnet) mustRead(blobs ...blob) {
	n.t.Helper()
	for _, b := range blobs {
		check(n.t, readBack(n.ctx, n.client, b))
	}
}

func (n *testnet) holding(index int, id codec.BlobID) (held store.Holding) {
	check(n.t, n.Node(index).Store().View(func(tx *store.Tx) (err error) {
		held, err = tx.Holding(id)
		return err
	}))
	return held
}

// awaitHeldBy waits until a node has both slivers of each of its shards, and
// compares them with an encoding of its own.
func (n *testnet) awaitHeldBy(index int, blobs ...blob) {
	n.t.Helper()
	one := n.Node(index)
	for _, b := range blobs {
		var owned codec.ShardSet
		eventually(n.t, func() error {
			owned = one.Owned()
			held := n.holding(index, b.ID)
			if lacks := owned.Minus(held.Slivers[0].Intersect(held.Slivers[1])); !lacks.Empty() || !held.Metadata && !owned.Empty() {
				return fmt.Errorf("node %d lacks shards %v of %s (metadata: %v); health: %+v", index, lacks, b.ID, held.Metadata, one.Health())
			}
			return nil
		})
		if n.expected[b.ID] == nil {
			n.expected[b.ID] = n.encode(b.data)
		}
		for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
			want := n.expected[b.ID].of(axis, owned)
			got := make([]byte, len(want))
			if must(one.Store().Read(b.ID, axis, owned, got))(n.t) != owned || !bytes.Equal(got, want) {
				n.t.Fatalf("node %d holds wrong %s slivers of %s", index, axis, b.ID)
			}
		}
	}
}

func (n *testnet) awaitHeld(blobs ...blob) {
	n.t.Helper()
	for i := range n.Len() {
		if n.Node(i) != nil {
			n.awaitHeldBy(i, blobs...)
		}
	}
}

func (n *testnet) awaitHealth(index int, what string, ok func(protocols.Health) bool) {
	n.t.Helper()
	eventually(n.t, func() error {
		if health := n.Node(index).Health(); !ok(health) {
			return fmt.Errorf("node %d is not %s: %+v", index, what, health)
		}
		return nil
	})
}

func (n *testnet) awaitActive(index int) {
	n.t.Helper()
	epoch := n.state().Epoch
	n.awaitHealth(index, "active and whole", func(h protocols.Health) bool {
		return h.Status == protocols.Active && h.Epoch >= epoch && h.MissingBlobs == 0
	})
}

func (n *testnet) stop(indexes ...int) {
	n.t.Helper()
	for _, i := range indexes {
		check(n.t, n.StopNode(i))
	}
}

// restart starts stopped nodes, and waits until the ledger has their new ports.
func (n *testnet) restart(indexes ...int) {
	n.t.Helper()
	for _, i := range indexes {
		check(n.t, n.StartNode(n.ctx, i))
		host := n.Node(i).Host()
		if i == 0 {
			n.redial()
		}
		if n.Node(0) == nil {
			continue
		}
		eventually(n.t, func() error {
			state := n.state()
			for _, m := range append(state.Current.Members[:len(state.Current.Members):len(state.Current.Members)], state.Others...) {
				if m.PeerID == host.ID() && len(m.Addrs) > 0 && host.DialableAddrs()[0].String() == m.Addrs[0].String()+"/p2p/"+m.PeerID.String() {
					n.rawHost.SetMembers(state.Peers())
					return nil
				}
			}
			return fmt.Errorf("the ledger lacks the address of node %d", i)
		})
	}
}

// wipe leaves a node nothing but its key.
func (n *testnet) wipe(index int) {
	n.t.Helper()
	n.stop(index)
	check(n.t, os.RemoveAll(n.NodeDir(index)))
}

// encoding is a blob's slivers in memory, so that a test can play the writer.
type encoding struct {
	meta    *codec.Metadata
	slivers [2][]byte
}

func (n *testnet) encode(data []byte) *encoding {
	layout := must(codec.NewLayout(n.state().Shards, int64(len(data))))(n.t)
	encoded := must(codec.Encode(n.ctx, bytes.NewReader(data), layout, codec.Options{}))(n.t)
	defer encoded.Close()
	e := &encoding{meta: encoded.Metadata()}
	all := make([]codec.SliverIndex, layout.Shards())
	for i := range all {
		all[i] = codec.SliverIndex(i)
	}
	for axis := range e.slivers {
		buf := bytes.NewBuffer(make([]byte, 0, len(all)*layout.SliverSize(codec.Axis(axis))))
		check(n.t, encoded.WriteSlivers(buf, codec.Axis(axis), all))
		e.slivers[axis] = buf.Bytes()
	}
	return e
}

func (e *encoding) sliver(axis codec.Axis, index codec.SliverIndex) []byte {
	size := e.meta.Layout().SliverSize(axis)
	return e.slivers[axis][int(index)*size:][:size]
}

func (e *encoding) of(axis codec.Axis, shards codec.ShardSet) []byte {
	data := make([]byte, 0, shards.Len()*e.meta.Layout().SliverSize(axis))
	for _, index := range codec.Place(e.meta.ID(), e.meta.Layout().Shards()).Slivers(axis, shards) {
		data = append(data, e.sliver(axis, index)...)
	}
	return data
}

func (e *encoding) send(wanted protocols.Wanted, w io.Writer) error {
	_, err := w.Write(append(e.of(codec.Primary, wanted[codec.Primary]), e.of(codec.Secondary, wanted[codec.Secondary])...))
	return err
}

func (n *testnet) register(e *encoding) (chain.ObjectID, chain.Confirmation) {
	n.t.Helper()
	object, _, err := n.founder.Register(n.ctx, chain.Registration{BlobID: e.meta.ID(), Root: e.meta.Root(), Size: e.meta.Layout().Size(), Epochs: 50})
	check(n.t, err)
	return object.ID, chain.Confirmation{Epoch: n.state().Epoch, BlobID: e.meta.ID()}
}

// upload puts a registered blob to just those nodes, and returns their aggregate.
func (n *testnet) upload(e *encoding, c chain.Confirmation, nodes ...int) chain.Certificate {
	n.t.Helper()
	committee, signatures := n.state().Current, map[int]chain.Signature{}
	for _, i := range nodes {
		position, _ := committee.Find(n.id(i))
		signatures[position] = must(n.raw.Put(n.ctx, n.id(i), c, e.meta, e.send))(n.t)
	}
	return must(committee.Aggregate(c.Bytes(), signatures))(n.t)
}

// certifyWith writes a blob to just those nodes, and tells nobody but the chain.
func (n *testnet) certifyWith(e *encoding, nodes ...int) chain.Certificate {
	n.t.Helper()
	object, confirmation := n.register(e)
	certificate := n.upload(e, confirmation, nodes...)
	_, _, err := n.founder.Certify(n.ctx, object, certificate)
	check(n.t, err)
	return certificate
}

func span(first, end int) (indexes []int) {
	for i := first; i < end; i++ {
		indexes = append(indexes, i)
	}
	return indexes
}
