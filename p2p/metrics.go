package p2p

import (
	"fmt"

	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/prometheus/client_golang/prometheus"
)

// swarmTracer counts dials and connections. libp2p keeps these series, like
// those of identify, for the whole process and not for each host.
func (h *Host) swarmTracer() swarm.MetricsTracer {
	if h.cfg.Metrics == nil {
		return nil
	}
	return swarm.NewMetricsTracer(swarm.WithRegisterer(h.cfg.Metrics))
}

func (h *Host) registerMetrics() error {
	reg := h.cfg.Metrics
	if reg == nil {
		return nil
	}
	gauge := func(name, help string, value func() int) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "walrus_p2p_" + name, Help: help},
			func() float64 { return float64(value()) })
	}
	for _, c := range []prometheus.Collector{
		gauge("peers", "Connected peers.", func() int { return len(h.swarm.Peers()) }),
		gauge("connections", "Open connections.", func() int { return len(h.swarm.Conns()) }),
		gauge("reachability", "0 unknown, 1 public, 2 punched, 3 relayed.", func() int { return int(h.Reachability()) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "walrus_p2p_relayed_bytes_total", Help: "Bytes forwarded for other peers."},
			func() float64 { return float64(h.relayed.Load()) }),
	} {
		if err := reg.Register(c); err != nil {
			return fmt.Errorf("registering metrics: %w", err)
		}
		h.onClose(func() error { reg.Unregister(c); return nil })
	}
	return nil
}
