package node

import (
	"errors"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/node/internal/heal"
	"github.com/walrusd/walrusd/protocols"
)

// stats counts what the node has done since it started.
type stats struct {
	storedBytes, servedBytes, scrubbedBytes atomic.Int64
	healed                                  heal.Stats
	// What healing has downloaded, by protocol.
	sliverBytes, symbolBytes, metadataBytes atomic.Int64

	requests *prometheus.CounterVec
}

func (s *stats) received(proto protocol.ID, n int) {
	switch proto {
	case protocols.SliverProtocol:
		s.sliverBytes.Add(int64(n))
	case protocols.SymbolProtocol:
		s.symbolBytes.Add(int64(n))
	case protocols.MetadataProtocol:
		s.metadataBytes.Add(int64(n))
	}
}

func (s *stats) observe(operation string, err error) {
	outcome := "ok"
	if refusal := new(protocols.Refusal); errors.As(err, &refusal) {
		outcome = refusal.Reason.Error()
	} else if reason := nodeapi.ReasonOf(err); reason != "" {
		outcome = reason
	} else if err != nil {
		outcome = "aborted"
	}
	s.requests.WithLabelValues(operation, outcome).Inc()
}

func (n *Node) registerMetrics() error {
	s := &n.stats
	s.requests = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "walrus_requests_total", Help: "Requests answered, by operation and by outcome: ok, aborted, or the reason of the refusal.",
	}, []string{"operation", "outcome"})
	if n.config.Metrics == nil {
		return nil
	}
	err := n.config.Metrics.Register(s.requests)
	counter := func(name, help string, labels prometheus.Labels, value *atomic.Int64) {
		options := prometheus.CounterOpts{Name: name, Help: help, ConstLabels: labels}
		err = errors.Join(err, n.config.Metrics.Register(prometheus.NewCounterFunc(options, func() float64 { return float64(value.Load()) })))
	}
	counter("walrus_written_bytes_total", "Sliver bytes committed to disk.", nil, &s.storedBytes)
	counter("walrus_served_bytes_total", "Sliver and symbol bytes sent to callers.", nil, &s.servedBytes)
	counter("walrus_healed_blobs_total", "Blobs made whole by recovery or shard transfer.", nil, &s.healed.Blobs)
	counter("walrus_healed_bytes_total", "Bytes stored by recovery or shard transfer.", nil, &s.healed.Bytes)
	counter("walrus_healing_reads_total", "Blobs that healing decoded whole.", nil, &s.healed.Decoded)
	counter("walrus_scrubbed_bytes_total", "Stored bytes checked by the background pass.", nil, &s.scrubbedBytes)
	for kind, value := range map[string]*atomic.Int64{"sliver": &s.sliverBytes, "symbol": &s.symbolBytes, "metadata": &s.metadataBytes} {
		counter("walrus_healing_received_bytes_total", "Bytes that healing fetched, framing included.", prometheus.Labels{"protocol": kind}, value)
	}
	return err
}
