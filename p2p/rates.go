package p2p

import (
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/walrusd/walrusd/p2p/internal/throttle"
)

// laneShare is the part of a rate that members' expedited streams may take, and
// strangers' may again. So neither can starve the other, nor both the rest.
const laneShare = 0.4

// rates are the budgets of Config.UploadRate and DownloadRate.
type rates struct {
	all, members, strangers duplex
	expedited               sync.Map // of protocol.ID
}

type duplex struct{ down, up *throttle.Budget }

func newRates(cfg Config) rates {
	all := duplex{throttle.NewBudget(cfg.DownloadRate), throttle.NewBudget(cfg.UploadRate)}
	lane := func() duplex { return duplex{all.down.Lane(laneShare), all.up.Lane(laneShare)} }
	return rates{all: all, members: lane(), strangers: lane()}
}

// Expedite lets the streams of proto go ahead of others within the host's rate
// limits. It is for small messages whose peers do not wait long.
func (h *Host) Expedite(proto protocol.ID) { h.rates.expedited.Store(proto, nil) }

func (h *Host) throttled(s network.Stream) network.Stream {
	budgets := h.rates.all
	if _, expedited := h.rates.expedited.Load(s.Protocol()); expedited {
		budgets = h.rates.strangers
		if h.limits.IsMember(s.Conn().RemotePeer()) {
			budgets = h.rates.members
		}
	}
	return throttle.Wrap(s, budgets.down, budgets.up)
}
