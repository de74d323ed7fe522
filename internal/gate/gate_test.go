package gate_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/internal/gate"
	"github.com/walrusd/walrusd/p2p"
)

// stale admits nobody until it has been refreshed.
type stale struct{ refreshed atomic.Bool }

func (s *stale) Admits(gate.Caller) bool    { return s.refreshed.Load() }
func (s *stale) Refresh(context.Context)    { s.refreshed.Store(true) }
func (s *stale) Refusal(gate.Caller) string { return "no" }

func TestAShutHostServesNobodyUntilItsPolicyDoes(t *testing.T) {
	newHost := func(config p2p.Config) *p2p.Host {
		h, err := p2p.New(config)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = h.Close() })
		return h
	}
	node, caller := newHost(p2p.Config{Gated: true, Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}}), newHost(p2p.Config{})
	node.SetStreamHandler("/test", func(s network.Stream) { _, _ = io.WriteString(s, "served"); _ = s.Close() })
	identified, err := caller.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted))
	if err = errors.Join(err, caller.Connect(t.Context(), peer.AddrInfo{ID: node.ID(), Addrs: node.Addrs()})); err != nil {
		t.Fatal(err)
	}
	defer identified.Close()
	call := func() (string, error) {
		s, err := caller.OpenStream(t.Context(), node.ID(), "/test")
		if err != nil {
			return "", err
		}
		got, err := io.ReadAll(s)
		return string(got), err
	}
	if id := (<-identified.Out()).(event.EvtPeerIdentificationCompleted); len(id.ListenAddrs)+len(id.Protocols) > 0 || id.SignedPeerRecord != nil {
		t.Fatalf("identify gave away %+v", id)
	}
	if got, err := call(); !errors.Is(err, &network.StreamError{ErrorCode: network.StreamGated, Remote: true}) {
		t.Fatalf("without a policy the caller got %q and %v", got, err)
	}

	node.Gate().SetPolicy(new(stale))
	if got, err := call(); got != "served" {
		t.Fatalf("the policy was not refreshed: %q and %v", got, err)
	}
	if id := (<-identified.Out()).(event.EvtPeerIdentificationCompleted); !slices.Contains(id.Protocols, "/test") || id.SignedPeerRecord == nil {
		t.Fatalf("once admitted, the caller learned only %+v", id)
	}
}
