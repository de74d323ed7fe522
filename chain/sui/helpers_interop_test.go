//go:build interop

package sui_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

const (
	storagePrice, writePrice = 100, 2000
	// shortTimeout is for clients that are meant to give up.
	shortTimeout = 2 * time.Second
)

// world is a stand-in, and one client of it.
type world struct {
	*testing.T
	*suitest.StandIn
	ctx   context.Context
	chain *sui.Chain
	nodes []*node
}

type node struct {
	sui.Candidate
	id       chain.NodeID
	peer     peer.ID
	wallet   *chain.Wallet
	account  *sui.Account
	operator *sui.Operator
}

func newWorld(t *testing.T, o suitest.Options) *world {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	w := &world{T: t, StandIn: suitest.Start(t, o), ctx: ctx}
	w.chain = w.dial(nil)
	return w
}

// running returns a world in epoch 1, with that many equal members.
func running(t *testing.T, o suitest.Options, members int) *world {
	w := newWorld(t, o)
	for range members {
		w.addNode(suitest.Coin)
	}
	w.nextEpoch()
	return w
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// must gives the value of a call that cannot fail unless the test is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, _ chain.Receipt, err error) error { return err }

func (w *world) equal(what string, got, want any) {
	w.Helper()
	if !reflect.DeepEqual(got, want) {
		w.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// refused checks that an error wraps kind, if that is not nil, and has those words.
func (w *world) refused(err, kind error, words ...string) {
	w.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		w.Fatalf("got error %v, want %v with %q", err, kind, words)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			w.Fatalf("the error %q does not say %q", err, word)
		}
	}
}

func (w *world) dial(change func(*sui.Config)) *sui.Chain {
	w.Helper()
	config := w.Config()
	if change != nil {
		change(&config)
	}
	var c *sui.Chain
	chaintest.Eventually(w.T, func() (err error) { // a short timeout can strike on a busy machine
		c, err = sui.Dial(w.ctx, config)
		return err
	})
	w.Cleanup(func() { _ = c.Close() })
	return c
}

func through(endpoints ...*suitest.Endpoint) func(*sui.Config) {
	return func(c *sui.Config) {
		c.Endpoints = nil
		for _, e := range endpoints {
			c.Endpoints = append(c.Endpoints, e.Addr)
		}
	}
}

// step runs a subtest on the same stand-in, and mends its first endpoint after.
func (w *world) step(name string, run func(w *world)) {
	w.Run(name, func(t *testing.T) {
		sub := *w
		sub.T = t
		run(&sub)
	})
	w.SetFaults(suitest.Faults{})
}

func (w *world) until(what string, reached func() bool) {
	w.Helper()
	chaintest.Eventually(w.T, func() error {
		if !reached() {
			return errors.New("still waiting for " + what)
		}
		return nil
	})
}

func seed() (s [32]byte) {
	_, _ = rand.Read(s[:])
	return s
}

func (w *world) wallet() *chain.Wallet {
	wallet := chain.NewWallet(seed())
	w.Fund(wallet.Address())
	return wallet
}

func (w *world) candidate() *node {
	_, key, err := crypto.GenerateECDSAKeyPair(rand.Reader)
	w.ok(err)
	i := len(w.nodes)
	n := &node{peer: must(peer.IDFromPublicKey(key)), wallet: w.wallet(), Candidate: sui.Candidate{
		Name: fmt.Sprint("node ", i), PeerKey: key, BLS: chain.NewSecretKey(seed()),
		Addrs:        addrs(fmt.Sprint("/ip4/127.0.0.1/tcp/", 4000+i), fmt.Sprintf("/ip6/::1/udp/%d/quic-v1", 4000+i)),
		StoragePrice: storagePrice, WritePrice: writePrice, Capacity: 1 << 40,
	}}
	n.account = w.chain.Account(n.wallet)
	n.operator = n.account.Operator(n.peer)
	return n
}

func addrs(texts ...string) (all []multiaddr.Multiaddr) {
	for _, text := range texts {
		all = append(all, multiaddr.StringCast(text))
	}
	return all
}

func (w *world) addNode(stake uint64) *node {
	w.Helper()
	n := w.candidate()
	var err error
	n.id, err = n.account.RegisterNode(w.ctx, n.Candidate)
	w.ok(err)
	w.ok(n.account.Stake(w.ctx, n.id, stake))
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) state(c *sui.Chain) *chain.State {
	w.Helper()
	state, err := c.State(w.ctx)
	w.ok(err)
	return state
}

func (w *world) awaitState(c *sui.Chain, what string, reached func(*chain.State) bool) (state *chain.State) {
	w.Helper()
	chaintest.Eventually(w.T, func() error {
		if state = w.state(c); !reached(state) {
			return fmt.Errorf("no state with %s: %+v", what, state)
		}
		return nil
	})
	return state
}

func (w *world) syncAll(state *chain.State) {
	w.Helper()
	for _, n := range w.nodes {
		if !state.Current.ShardsOf(n.peer).Empty() {
			w.ok(n.operator.SyncDone(w.ctx, state.Epoch))
		}
	}
}

func (w *world) nextEpoch() {
	w.Helper()
	w.StartChange()
	w.syncAll(w.awaitState(w.chain, "a change", func(s *chain.State) bool { return s.Changing }))
}

func (w *world) confirm(blob chain.Blob) chain.Certificate {
	var keys []*chain.SecretKey
	for _, n := range w.nodes {
		keys = append(keys, n.BLS)
	}
	state := w.state(w.chain)
	return chaintest.Certificate(w.T, state.Current, keys, chaintest.Confirmation(state.Epoch, blob), chain.Quorum(state.Shards))
}

func (w *world) register(a *sui.Account) chain.Blob {
	w.Helper()
	blob, _, err := a.Register(w.ctx, chaintest.Registration(1, 1, true))
	w.ok(err)
	return blob
}

func (w *world) head(c *sui.Chain) chain.Cursor {
	w.Helper()
	head, err := c.Head(w.ctx)
	w.ok(err)
	return head
}

// follow returns the events from a cursor to the head.
func (w *world) follow(c *sui.Chain, cursor chain.Cursor) (bodies []chain.EventBody, end chain.Cursor) {
	w.Helper()
	for head := w.head(c); cursor.Compare(head) < 0; {
		batch, err := c.Events(w.ctx, cursor)
		w.ok(err)
		if batch.Cursor.Compare(cursor) <= 0 {
			w.Fatalf("the cursor went from %v to %v", cursor, batch.Cursor)
		}
		for _, e := range batch.Events {
			bodies = append(bodies, e.Body)
		}
		cursor = batch.Cursor
	}
	return bodies, cursor
}
