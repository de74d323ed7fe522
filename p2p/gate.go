package p2p

import (
	"context"
	"crypto/hmac"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	identifypb "github.com/libp2p/go-libp2p/p2p/protocol/identify/pb"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"

	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/gate"
	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

// Gate returns what decides who may use the host. Package chain/local sets it up for a closed network.
func (h *Host) Gate() *gate.Gate { return h.gate }

// isCall reports whether the host opens streams of a protocol only to ask a peer something. It may do that
// whether or not it admits the peer: a node with a stale ledger has to ask members that it does not know yet.
func isCall(id protocol.ID) bool {
	return strings.HasPrefix(string(id), "/walrus/") || id == identify.ID || id == ping.ID || id == circuit.ProtoIDv2Hop
}

// attachGate puts the gate before all protocols, and lists what a peer that it does not admit still gets.
func (h *Host) attachGate() error {
	updates, err := h.EventBus().Emitter(new(event.EvtPeerProtocolsUpdated))
	if err != nil {
		return err
	}
	h.onClose(updates.Close)
	welcome := func(conn network.Conn) { h.spawn(func() { h.welcome(conn, updates) }) }
	h.gate.Attach(gate.Config{Host: h.basic, Open: openOn, Welcome: welcome}, h.swarm.StreamHandler())
	h.gate.Exempt(identify.IDPush) // it is never answered
	h.gate.Reduce(identify.ID, func(s network.Stream) { h.sendIdentify(s, &identifypb.Identify{}) })
	h.gate.OnRefusal(netProtocol, h.serveNetToStranger)
	return nil
}

// sendIdentify adds to an identify message what the handshake has shown already, and ends the stream with it.
func (h *Host) sendIdentify(s network.Stream, m *identifypb.Identify) {
	m.PublicKey, _ = crypto.MarshalPublicKey(h.cfg.Key.GetPublic()) // the field is optional
	m.ObservedAddr = s.Conn().RemoteMultiaddr().Bytes()
	c := frame.New(h.ctx, s, netTimeout)
	defer c.Close()
	_ = c.Send(m) // if this fails, the peer sees a broken stream
}

// welcome makes up for what a connection has missed while it was not admitted. Gossip and DCUtR start only on
// the events of identify, so this causes one on each side.
func (h *Host) welcome(conn network.Conn, updates event.Emitter) {
	ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
	defer cancel()
	if s, err := openOn(ctx, conn, identify.IDPush); err == nil {
		agent := userAgent
		h.sendIdentify(s, &identifypb.Identify{
			AgentVersion: &agent, Protocols: protocol.ConvertToStrings(h.Mux().Protocols()),
			ListenAddrs: encodeAddrs(h.Addrs()), SignedPeerRecord: h.ownRecord(),
		})
	}
	if spoken, err := h.Peerstore().GetProtocols(conn.RemotePeer()); err == nil {
		_ = updates.Emit(event.EvtPeerProtocolsUpdated{Peer: conn.RemotePeer(), Added: spoken}) // fails only after Close
		h.offerDCUtR(conn, spoken)
	}
}

// serveNetToStranger answers the two requests that members make with a throwaway key: Observe, which tells
// the asker only its own address, and Run from a process that has this host's key.
func (h *Host) serveNetToStranger(s network.Stream, reason string) {
	c := frame.New(h.ctx, s, netTimeout)
	defer c.Close()
	var req netpb.Request
	if c.Receive(&req, maxRequest) != nil {
		c.Reset()
		return
	}
	resp := &netpb.Response{Refusal: reason}
	if heard := req.GetRun().GetHeard(); req.GetObserve() != nil {
		resp = &netpb.Response{Addrs: [][]byte{s.Conn().RemoteMultiaddr().Bytes()}}
	} else if hmac.Equal(heard.GetMac(), h.twins.mac(heard)) {
		resp = &netpb.Response{Statement: h.answerRun(heard)}
	}
	_ = c.Send(resp) // if this fails, the asker sees a broken stream
}
