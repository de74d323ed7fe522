package p2p

import (
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/walrusd/walrusd/p2p/internal/throttle"
)

// expeditedFraction is how much of a rate limit the members' expedited streams may use. Strangers'
// may use as much again, so neither starves the other, and some is always left for other streams.
const expeditedFraction = 0.4

// rates holds the budgets of Config.UploadRate and DownloadRate.
type rates struct {
	all, members, strangers duplex   // the last two are for expedited streams, and count against all
	expedited               sync.Map // the set of protocol.IDs given to Expedite
}

type duplex struct{ down, up *throttle.Budget }

func newRates(cfg Config) rates {
	all := duplex{throttle.NewBudget(cfg.DownloadRate), throttle.NewBudget(cfg.UploadRate)}
	return rates{all: all, members: all.expedited(), strangers: all.expedited()}
}

func (d duplex) expedited() duplex {
	return duplex{d.down.Expedited(expeditedFraction), d.up.Expedited(expeditedFraction)}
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
