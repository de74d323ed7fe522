package p2p

import (
	"errors"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

func TestPunchDialsNothingElseThatAStrangerHasListed(t *testing.T) {
	home, stranger, other := listening(t), listening(t), listening(t)
	list := func() { home.Peerstore().AddAddrs(stranger.ID(), stranger.Addrs(), peerstore.TempAddrTTL) }
	list()
	if home.dialCaller(t.Context(), stranger.ID(), other.Addrs()); home.bestConn(stranger.ID()) != nil {
		t.Fatal("it dialed an address that was not offered")
	}
	list() // as an identify push does that comes just before the swarm reads the addresses
	if _, err := home.dial(t.Context(), stranger.ID()); err == nil {
		t.Fatal("it dialed an address that was listed later")
	}
	if home.dialCaller(t.Context(), stranger.ID(), stranger.Addrs()); home.bestConn(stranger.ID()) == nil {
		t.Error("it did not dial the addresses that were offered")
	}
}

// The hosts listen on loopback alone, so they send nothing to the address that is observed.
func TestAStrangerGainsNoTrustByHavingItselfDialed(t *testing.T) {
	home, stranger, chosen := listening(t), listening(t), listening(t)
	observed := addrs("/ip4/192.0.0.130/tcp/1")[0]
	home.dialCaller(t.Context(), stranger.ID(), stranger.Addrs())
	if home.noteObserved(home.bestConn(stranger.ID()), observed); home.reach.observedIP().IsValid() {
		t.Error("the stranger is believed about the host's address")
	}
	if len(home.connsToAsk()) > 0 {
		t.Error("the stranger is asked for records and dial-backs")
	}
	check(t, home.Connect(t.Context(), infos(chosen)[0]))
	if home.noteObserved(home.bestConn(chosen.ID()), observed); home.reach.observedIP() != ipOf(observed) {
		t.Error("a peer that the host chose is not believed")
	}
}

func TestPunchesWithStrangersAreLimited(t *testing.T) {
	t.Parallel()
	relay, caller := start(t, Config{Listen: addrs(loopbackTCP)}), start(t, Config{})
	home, info, err := hidden(t, relay, true)
	check(t, err)
	check(t, home.puncher.strangers.Acquire(t.Context(), strangerPunches))
	caller.SetMembers([]peer.AddrInfo{info})
	mustEcho(t, caller, home.ID()) // the relay still carries its streams
	punch := func() error {
		_, err := ask(t.Context(), caller.bestConn(home.ID()), &netpb.Request{Kind: &netpb.Request_Punch_{}})
		return err
	}
	wantError(t, punch(), "too many punches")
	if err := home.initiateDCUtR(home.bestConn(caller.ID())); !errors.Is(err, errTooManyPunches) {
		t.Errorf("DCUtR gave %v", err)
	}
	home.SetMembers(infos(caller))
	check(t, punch())

	home.SetMembers(nil)
	home.puncher.strangers.Release(strangerPunches)
	check(t, punch())
	eventually(t, "the punch no longer counts", func() bool { return home.puncher.strangers.TryAcquire(strangerPunches) })
}
