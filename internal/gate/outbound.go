package gate

import (
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

var errNotAdmitted = errors.New("the peer is not admitted")

// Outbound wraps the host's resource manager, which is told of every stream's protocol. It refuses the streams
// that the host opens to a peer that is not admitted, as gossip and identify do to whoever connects, unless
// isCall says that the protocol is one with which the host asks a peer of its own choosing.
func (g *Gate) Outbound(m network.ResourceManager, isCall func(protocol.ID) bool) network.ResourceManager {
	return &manager{m, g, isCall}
}

type manager struct {
	network.ResourceManager
	gate   *Gate
	isCall func(protocol.ID) bool
}

func (m *manager) OpenStream(p peer.ID, dir network.Direction) (network.StreamManagementScope, error) {
	scope, err := m.ResourceManager.OpenStream(p, dir)
	if err != nil || dir != network.DirOutbound {
		return scope, err
	}
	return &outboundScope{scope, m, p}, nil
}

type outboundScope struct {
	network.StreamManagementScope
	manager *manager
	peer    peer.ID
}

func (s *outboundScope) SetProtocol(id protocol.ID) error {
	g := s.manager.gate
	if !s.manager.isCall(id) && !slices.ContainsFunc(g.config.Host.Network().ConnsToPeer(s.peer), g.Admits) {
		return errNotAdmitted
	}
	return s.StreamManagementScope.SetProtocol(id)
}
