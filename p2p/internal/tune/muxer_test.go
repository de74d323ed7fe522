package tune

import (
	"errors"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/walrusd/walrusd/p2p/internal/limits"
)

func TestStrangersWindowsShareOneBudget(t *testing.T) {
	manager, err := limits.New()
	if err != nil {
		t.Fatal(err)
	}
	defer manager.Close()
	const step, growing = 8 << 20, 128
	muxer := NewMuxer(manager.IsMember)
	open := func(peer network.PeerScope) network.ResourceScopeSpan {
		span, err := peerScope{peer, muxer}.BeginSpan()
		if err == nil {
			err = span.ReserveMemory(256<<10, network.ReservationPriorityAlways)
		}
		if err != nil {
			t.Fatal(err)
		}
		return span
	}
	_ = manager.ViewPeer("one", func(one network.PeerScope) error {
		return manager.ViewPeer("other", func(other network.PeerScope) error {
			var last network.ResourceScopeSpan
			for i := range strangerGrowth / step {
				last = open([]network.PeerScope{one, other}[i%2])
				if err := last.ReserveMemory(step, growing); err != nil {
					t.Fatal(err)
				}
			}
			late := open(one)
			if err := late.ReserveMemory(step, growing); !errors.Is(err, network.ErrResourceLimitExceeded) {
				t.Errorf("growth past the budget gave %v", err)
			}
			last.Done()
			if last.ReserveMemory(step, growing) == nil {
				t.Error("a finished stream grew")
			}
			if err := late.ReserveMemory(step, growing); err != nil {
				t.Errorf("a finished stream's share did not come back: %v", err)
			}
			return nil
		})
	})
}
