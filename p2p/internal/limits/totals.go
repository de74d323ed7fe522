package limits

import (
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
)

const connsPerPeer = 8

// totals are the limits that apply to members and strangers alike. The memory limits are high
// because they count receive windows, which are rarely full. A window may grow only while less than
// half of a limit is reserved, so grown windows always leave room for new streams.
type totals struct{}

func limit(conns, streams int, memory int64) rcmgr.Limit {
	return &rcmgr.BaseLimit{
		Conns: conns, ConnsInbound: conns, ConnsOutbound: conns, FD: conns,
		Streams: streams, StreamsInbound: streams, StreamsOutbound: streams,
		Memory: memory,
	}
}

func system() rcmgr.Limit  { return limit(2048, 16384, 4<<30) }
func perPeer() rcmgr.Limit { return limit(connsPerPeer, 512, 256<<20) }

func (totals) GetSystemLimits() rcmgr.Limit                  { return system() }
func (totals) GetTransientLimits() rcmgr.Limit               { return system() }
func (totals) GetAllowlistedSystemLimits() rcmgr.Limit       { return system() }
func (totals) GetAllowlistedTransientLimits() rcmgr.Limit    { return system() }
func (totals) GetServiceLimits(string) rcmgr.Limit           { return system() }
func (totals) GetProtocolLimits(protocol.ID) rcmgr.Limit     { return system() }
func (totals) GetServicePeerLimits(string) rcmgr.Limit       { return perPeer() }
func (totals) GetProtocolPeerLimits(protocol.ID) rcmgr.Limit { return perPeer() }
func (totals) GetPeerLimits(peer.ID) rcmgr.Limit             { return perPeer() }
func (totals) GetStreamLimits(peer.ID) rcmgr.Limit           { return limit(0, 1, 16<<20) }
func (totals) GetConnLimits() rcmgr.Limit                    { return limit(1, 0, 32<<20) }
