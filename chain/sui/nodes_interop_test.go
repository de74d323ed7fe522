//go:build interop

package sui_test

import (
	"bytes"
	"context"
	"crypto/elliptic"
	"crypto/rand"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
)

func member(members []chain.Member, id chain.NodeID) chain.Member {
	if i := slices.IndexFunc(members, func(m chain.Member) bool { return m.ID == id }); i >= 0 {
		return members[i]
	}
	return chain.Member{}
}

func TestOperatorsDriveTheEpochs(t *testing.T) {
	w := newWorld(t, suitest.Options{Shards: 20})
	state := w.state(w.chain)
	w.equal("epoch 0", []any{state.Epoch, state.Current, state.Previous == nil, state.Next == nil, state.Changing},
		[]any{chain.Epoch(0), &chain.Committee{Shards: 20}, true, true, false})
	for _, stake := range []uint64{2, 1, 1, 1} {
		n := w.addNode(stake * suitest.Coin)
		w.equal("a candidate", member(w.state(w.chain).Others, n.id),
			chain.Member{ID: n.id, Name: n.Name, PeerID: n.peer, Addrs: n.Addrs, Key: n.BLS.Public(), Stake: stake * suitest.Coin})
	}
	ctx, stop := context.WithCancel(w.ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for _, n := range w.nodes {
		running.Go(func() { n.operator.Run(ctx) })
	}
	weights := func(c *chain.Committee) (shards []int) {
		for _, n := range w.nodes {
			shards = append(shards, c.ShardsOf(n.peer).Len())
		}
		return shards
	}

	w.MakeDue()
	first := w.awaitState(w.chain, "epoch 1", func(s *chain.State) bool { return s.Epoch == 1 })
	w.equal("the first committee", []any{weights(first.Current), first.Changing, first.Previous == nil, len(first.Others)}, []any{[]int{8, 4, 4, 4}, true, true, 0})
	w.syncAll(first)

	leaver, newcomer := w.nodes[0], w.addNode(suitest.Coin)
	w.SetStake(leaver.id, 0)
	w.refused(newcomer.operator.SyncDone(w.ctx, 1), chain.ErrNotMember)
	w.MakeDue()
	selected := w.awaitState(w.chain, "a next committee", func(s *chain.State) bool { return s.Next != nil })
	w.equal("the next committee", []any{selected.Epoch, selected.Next.Epoch, weights(selected.Next)}, []any{chain.Epoch(1), chain.Epoch(2), []int{0, 5, 5, 5, 5}})
	w.equal("the newcomer's key", member(selected.Next.Members, newcomer.id).Key, newcomer.BLS.Public())

	w.MakeDue()
	second := w.awaitState(w.chain, "epoch 2", func(s *chain.State) bool { return s.Epoch == 2 })
	w.equal("the committees", []*chain.Committee{second.Previous, second.Current}, []*chain.Committee{selected.Current, selected.Next})
	w.equal("the former member", second.Others[0].ID, leaver.id)
	w.equal("the start during a change", second.EpochStart, selected.EpochStart)
	w.equal("equivocations", w.Transactions().Equivocations, 0)
}

func TestNodes(t *testing.T) {
	w := running(t, suitest.Options{Shards: 100}, 2)
	n := w.nodes[0]

	w.step("RegisterOnce", func(w *world) {
		w.expectTransactions(0, func() { w.equal("the node", must(n.account.RegisterNode(w.ctx, n.Candidate)), n.id) })
	})

	w.step("AreRefusedInSentences", func(w *world) {
		_, ed25519, _ := crypto.GenerateEd25519Key(rand.Reader)
		_, p384, _ := crypto.GenerateECDSAKeyPairWithCurve(elliptic.P384(), rand.Reader)
		fresh := w.candidate()
		w.expectTransactions(0, func() {
			for _, c := range []struct {
				words  string
				change func(*sui.Candidate)
			}{
				{"P-256", func(c *sui.Candidate) { c.PeerKey = ed25519 }},
				{"P-256", func(c *sui.Candidate) { c.PeerKey = p384 }},
				{"BLS key", func(c *sui.Candidate) { c.BLS = nil }},
				{"100 bytes", func(c *sui.Candidate) { c.Name = strings.Repeat("n", 101) }},
				{"basis points", func(c *sui.Candidate) { c.Commission = 10001 }},
				{"list fewer", func(c *sui.Candidate) { c.Addrs = slices.Repeat(c.Addrs, 6) }},
			} {
				candidate := fresh.Candidate
				c.change(&candidate)
				_, err := fresh.account.RegisterNode(w.ctx, candidate)
				w.refused(err, nil, c.words)
			}
			w.refused(fresh.account.Stake(w.ctx, n.id, suitest.Coin-1), nil, "at least 1 WAL")
			w.refused(fresh.account.Stake(w.ctx, chain.NodeID{1}, suitest.Coin), chain.ErrNotMember, "check the node ID")
			w.refused(fresh.account.Operator(n.peer).SyncDone(w.ctx, 1), chain.ErrNotMember, "StorageNodeCap", n.peer.String())
			w.refused(n.account.SetAddrs(w.ctx, w.nodes[1].peer, nil), chain.ErrNotMember)
		})
	})

	w.step("ChangeAddressWithoutAnEvent", func(w *world) {
		other, moved := w.dial(nil), addrs("/dns4/node.example/tcp/4001")
		w.state(other)
		w.expectTransactions(1, func() {
			w.ok(n.account.SetAddrs(w.ctx, n.peer, addrs("/dns4/node.example/tcp/4001/p2p/"+n.peer.String())))
			w.equal("own addresses at once", member(w.state(w.chain).Current.Members, n.id).Addrs, moved)
			w.ok(n.account.SetAddrs(w.ctx, n.peer, moved))
		})
		w.awaitState(other, "the new address", func(s *chain.State) bool { return member(s.Current.Members, n.id).Addrs[0].Equal(moved[0]) })
	})

	w.step("PublishAnAPIAddress", func(w *world) {
		plain, both := w.candidate(), w.candidate()
		plain.APIAddress, plain.Addrs, both.APIAddress = "Plain.example", nil, "127.0.0.1:9185"
		plain.id, both.id = w.AddMember(plain.wallet, plain.Candidate), w.AddMember(both.wallet, both.Candidate)
		defer w.SetStake(plain.id, 0)
		defer w.SetStake(both.id, 0)
		expect := func(c *sui.Chain, n *node, api string, id peer.ID, want ...string) {
			w.Helper()
			m := member(w.state(c).Others, n.id)
			w.equal(n.Name, []any{m.APIAddress, len(m.NetworkKey) == 33, m.PeerID, m.Addrs}, []any{api, api != "", id, addrs(want...)})
		}
		e := w.AddEndpoint()
		fresh := w.dial(func(c *sui.Config) { c.Endpoints, c.RateLimit, c.AddrRefresh = []string{e.Addr}, 20, time.Hour })
		expect(fresh, plain, "plain.example:443", "")
		expect(fresh, both, "127.0.0.1:9185", both.peer, both.Addrs[0].String(), both.Addrs[1].String(), "/ip4/127.0.0.1/udp/9185/quic-v1")
		w.equal("requests: the deployment, three for the state, the pools, their metadata", e.Traffic().Requests["BatchGetObjects"], 6)
		expect(w.dial(func(c *sui.Config) { c.NodeKey = plain.BLS.Public() }), plain, "plain.example:443", plain.peer)

		metadata := suitest.Metadata{ImageURL: "image", ProjectURL: "project", Description: "text", Extra: [][2]string{{"a", "1"}, {"libp2p", ""}, {"z", "2"}}}
		w.SetMetadata(plain.id, metadata)
		expect(w.dial(nil), plain, "plain.example:443", plain.peer, "/dns/plain.example/udp/443/quic-v1")
		const tcp = "/ip4/127.0.0.1/tcp/7"
		w.expectTransactions(2, func() {
			w.ok(plain.account.SetAddrs(w.ctx, plain.peer, addrs(tcp)))
			expect(w.chain, plain, "plain.example:443", plain.peer, tcp, "/dns/plain.example/udp/443/quic-v1")
			for range 2 {
				w.ok(plain.account.SetAPIAddress(w.ctx, plain.peer, "[::1]:8", addrs(tcp)))
			}
			expect(w.chain, plain, "[::1]:8", plain.peer, tcp, "/ip6/::1/udp/8/quic-v1")
			w.refused(plain.account.SetAPIAddress(w.ctx, plain.peer, "https://plain.example", nil), nil, "HOST:PORT")
		})
		metadata.Extra[1][1] = tcp
		w.equal("the metadata", w.Metadata(plain.id), metadata)
		w.ok(plain.account.SetAPIAddress(w.ctx, plain.peer, "", addrs(tcp)))
		expect(w.chain, plain, "", plain.peer, tcp)
		w.equal("the other fields", w.Metadata(plain.id).Extra, [][2]string{{"a", "1"}, {"z", "2"}})
	})

	w.step("AreReadOnceWhileNothingChanges", func(w *world) {
		e := w.AddEndpoint()
		c := w.dial(through(e))
		state, reads := w.state(c), e.Traffic().Requests["BatchGetObjects"]
		calls := 0
		w.until("three more readings", func() bool {
			for range 100 {
				if calls++; w.state(c) != state {
					w.Fatal("the same state came as another pointer")
				}
			}
			return e.Traffic().Requests["BatchGetObjects"] >= reads+3
		})
		if more := e.Traffic().Requests["BatchGetObjects"] - reads; more > calls/4 {
			w.Fatalf("%d calls of State took %d requests", calls, more)
		}
	})

	w.step("AreNeverOlderThanTheEvents", func(w *world) {
		frozen := w.AddEndpoint()
		c := w.dial(func(c *sui.Config) { c.Endpoints, c.RateLimit = []string{frozen.Addr, w.Addr}, 100 })
		start := w.head(c)
		w.state(c)
		frozen.SetFaults(suitest.Faults{Frozen: true})
		w.StartChange()
		w.follow(c, start)
		state := w.state(c)
		w.equal("the epoch", state.Epoch, chain.Epoch(2))
		w.syncAll(state)
	})

	w.step("AreNotLostToOneBadEndpoint", func(w *world) {
		want := w.state(w.chain).Current
		for _, faults := range []suitest.Faults{{Lacks: want.Members[0].ID.String()}, {Garbled: true}} {
			first := w.AddEndpoint()
			c := w.dial(func(c *sui.Config) {
				through(first, w.Endpoint)(c)
				c.AddrRefresh = time.Nanosecond
			})
			first.SetFaults(faults)
			w.equal("the first member's peer ID", w.state(c).Current.Members[0].PeerID, want.Members[0].PeerID)
		}
	})

	w.step("ThatCannotBeParsedAreUnreachable", func(w *world) {
		twin := w.candidate() // lists another node's peer key
		twin.PeerKey, twin.APIAddress = n.PeerKey, "twin.example"
		good := elliptic.MarshalCompressed(elliptic.P256(), elliptic.P256().Params().Gx, elliptic.P256().Params().Gy)
		key := func() chain.PublicKey { return chain.NewSecretKey(seed()).Public() }
		ids := []chain.NodeID{
			w.AddPool("bad host", "user@node.example:9185", key(), good),
			w.AddPool("bad key", "/ip4/127.0.0.1/tcp/1", key(), bytes.Repeat([]byte{0xff}, 33)),
			must(twin.account.RegisterNode(w.ctx, twin.Candidate)),
			w.AddPool("bad\x1b address", "/nonsense,/ip4/127.0.0.1/tcp/2", key(), good),
		}
		for _, id := range ids {
			w.SetStake(id, suitest.Coin)
		}
		w.StartChange()
		current := w.state(w.dial(func(c *sui.Config) { c.NodeKey = n.BLS.Public() })).Current
		for _, id := range ids[:3] {
			m := member(current.Members, id)
			w.equal(m.Name, []any{m.PeerID, len(m.Addrs), m.APIAddress, m.Shards.Empty()}, []any{peer.ID(""), 0, "", false})
		}
		w.equal("a name with a control character", member(current.Members, ids[3]).Name, "bad\ufffd address")
		w.equal("the addresses that parse", member(current.Members, ids[3]).Addrs, addrs("/ip4/127.0.0.1/tcp/2"))
		w.equal("the shards of the node that was copied", current.ShardsOf(n.peer), member(current.Members, n.id).Shards)
	})
}

func TestDial(t *testing.T) {
	w := newWorld(t, suitest.Options{})
	elsewhere := suitest.Start(t, suitest.Options{})
	dialErr := func(change func(*sui.Config)) error {
		config := w.Config()
		change(&config)
		c, err := sui.Dial(w.ctx, config)
		if err == nil {
			w.ok(c.Close())
		}
		return err
	}
	w.refused(dialErr(through(elsewhere.Endpoint)), nil, elsewhere.Addr, elsewhere.Config().ChainID, w.Config().ChainID)
	w.refused(dialErr(func(c *sui.Config) { c.ChainID = "35834a8a" }), nil, w.Addr, "35834a8a")
	w.refused(dialErr(func(c *sui.Config) { c.System = chain.ObjectID{1} }), nil, "no system object")
	w.refused(dialErr(func(c *sui.Config) { c.Staking = c.Treasury }), nil, "ProtectedTreasury", "staking object")
	w.refused(dialErr(func(c *sui.Config) { c.System, c.Staking = c.Staking, c.System }), nil, "system object")

	unpinned := w.state(w.dial(func(c *sui.Config) { c.ChainID = "" })).Network
	other := w.state(w.dial(func(c *sui.Config) { *c = elsewhere.Config() })).Network
	if network := w.state(w.chain).Network; unpinned != network || other == network {
		t.Errorf("networks: %s, unpinned %s, and of another chain %s", network, unpinned, other)
	}

	// An endpoint that was down at first is checked when it comes into use.
	elsewhere.SetFaults(suitest.Faults{Down: true})
	c := w.dial(through(elsewhere.Endpoint, w.Endpoint))
	elsewhere.SetFaults(suitest.Faults{})
	w.equal("the network", w.state(c).Network, unpinned)
	w.SetFaults(suitest.Faults{ChainID: "4c78adac"})
	_, err := c.Blob(w.ctx, chain.ObjectID{1})
	w.refused(err, chain.ErrUnavailable, elsewhere.Addr+" is on Sui chain", w.Addr+" is on Sui chain 4c78adac")

	w.SetFaults(suitest.Faults{Token: "sesame"})
	w.refused(dialErr(func(*sui.Config) {}), chain.ErrUnavailable, "authentication headers")
	w.ok(dialErr(func(c *sui.Config) { c.Headers = map[string]string{"X-Token": "sesame"} }))
	w.SetFaults(suitest.Faults{Down: true})
	w.refused(dialErr(func(*sui.Config) {}), chain.ErrUnavailable, w.Addr)
	_, err = w.chain.Head(w.ctx)
	w.refused(err, chain.ErrUnavailable)
}
