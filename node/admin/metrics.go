package admin

import (
	"context"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/protocols"
)

const stateTimeout = 2 * time.Second

// collector reads the node's health once for each scrape.
type collector struct {
	config       Config
	info, status *prometheus.Desc
	// always is reported from the start, health once the node has read the chain, and state while it can.
	always, health []metric[protocols.Health]
	state          []metric[*chain.State]
}

type metric[T any] struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(T) int64
}

func gauge[T any](name, help string, value func(T) int64) metric[T] {
	return metric[T]{prometheus.NewDesc("walrus_"+name, help, nil, nil), prometheus.GaugeValue, value}
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func newCollector(config Config) *collector {
	type (
		health = protocols.Health
		state  = *chain.State
	)
	damaged := gauge("damaged_slivers_total", "Stored slivers that were found damaged.", func(h health) int64 { return h.Healing.DamagedSlivers })
	damaged.kind = prometheus.CounterValue
	return &collector{
		config: config,
		info:   prometheus.NewDesc("walrus_node_info", "Always 1.", []string{"peer_id", "version", "network"}, nil),
		status: prometheus.NewDesc("walrus_node_status", "1 for the node's status, and 0 for the others.", []string{"status"}, nil),
		always: []metric[health]{
			gauge("chain_forked", "1 while the node reports that the ledger has forked.", func(h health) int64 { return oneIf(h.Chain.Fork != "") }),
		},
		health: []metric[health]{
			damaged,
			gauge("epoch", "The epoch that the node has reached.", func(h health) int64 { return int64(h.Epoch) }),
			gauge("shards", "Shards that the node owns.", func(h health) int64 { return int64(h.Shards) }),
			gauge("leaving_shards", "Shards kept for their new owners.", func(h health) int64 { return int64(h.LeavingShards) }),
			gauge("blobs", "Blobs that the node holds.", func(h health) int64 { return h.Blobs }),
			gauge("missing_blobs", "Certified blobs of which the node lacks something.", func(h health) int64 { return int64(h.MissingBlobs) }),
			gauge("missing_shards", "Shards in which the node lacks a sliver of some certified blob.", func(h health) int64 { return int64(h.MissingShards) }),
			gauge("unreadable_blobs", "Certified blobs that the node's last attempt could not read from the network.", func(h health) int64 {
				blobs, _ := survey.Unreadable(&h)
				return blobs
			}),
			gauge("set_aside_blobs", "Blobs of which the node has set bytes aside.", func(h health) int64 { return h.SetAside.Blobs }),
			gauge("set_aside_bytes", "Bytes that the node keeps because they may be the last copy.", func(h health) int64 { return h.SetAside.Bytes }),
			gauge("expiring_blobs", "Certified blobs that the next seven epoch changes end.", func(h health) int64 { return h.Expiring.Blobs }),
			gauge("expiring_bytes", "Unencoded size of the blobs that the next seven epoch changes end.", func(h health) int64 { return h.Expiring.Bytes }),
			gauge("warnings", "Warnings in the node's health.", func(h health) int64 { return int64(len(h.Warnings)) }),
			gauge("full", "1 while the node has no room for slivers that it should hold.", func(h health) int64 { return oneIf(survey.Full(&h)) }),
			gauge("stored_bytes", "Live bytes in the store.", func(h health) int64 { return h.Disk.StoredBytes }),
			gauge("disk_used_bytes", "Size of the store's files.", func(h health) int64 { return h.Disk.FileBytes }),
			gauge("disk_free_bytes", "Free space on the data directory's file system.", func(h health) int64 { return h.Disk.FreeBytes }),
			gauge("capacity_bytes", "The node's capacity, or 0 for no limit.", func(h health) int64 { return h.Disk.Capacity }),
			gauge("chain_checkpoint", "The last checkpoint, or ledger entry, that the node has acted on.", func(h health) int64 { return int64(h.Chain.Checkpoint) }),
			gauge("voter", "1 while the node is a voter of the ledger, and can vote.", func(h health) int64 { return oneIf(h.Chain.Voter && h.Chain.CannotVote == "") }),
			gauge("voters_missing", "Other voters to which this voter is not connected.", func(h health) int64 { return int64(h.Chain.VotersMissing) }),
			gauge("chain_stalled", "1 while the node cannot follow the chain.", func(h health) int64 { return oneIf(h.Chain.Error != "") }),
		},
		state: []metric[state]{
			gauge("epoch_changing", "1 until a quorum has taken over its shards in this epoch.", func(s state) int64 { return oneIf(s.Changing) }),
			gauge("voters", "Voters of the ledger, or 0 on Sui.", func(s state) int64 { return int64(len(s.Voters)) }),
			gauge("committee_members", "Members of the current committee.", func(s state) int64 { return int64(len(s.Current.Members)) }),
		},
	}
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	out <- c.info
	out <- c.status
	for _, m := range slices.Concat(c.always, c.health) {
		out <- m.desc
	}
	for _, m := range c.state {
		out <- m.desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	health := c.config.Health()
	out <- prometheus.MustNewConstMetric(c.info, prometheus.GaugeValue, 1, health.PeerID, health.Version, health.Network)
	for _, status := range []protocols.NodeStatus{protocols.Starting, protocols.Candidate, protocols.Syncing, protocols.Active, protocols.Retired} {
		out <- prometheus.MustNewConstMetric(c.status, prometheus.GaugeValue, float64(oneIf(status == health.Status)), string(status))
	}
	collect(out, c.always, health)
	if health.Status == protocols.Starting {
		return // a starting node's figures are unknown, and zeros would set off alerts
	}
	collect(out, c.health, health)
	if state := c.config.state(context.Background()); state != nil {
		collect(out, c.state, state)
	}
}

func collect[T any](out chan<- prometheus.Metric, metrics []metric[T], from T) {
	for _, m := range metrics {
		out <- prometheus.MustNewConstMetric(m.desc, m.kind, float64(m.value(from)))
	}
}

// state returns the chain's state, or nil. It drops the error, which the node's health reports.
func (c Config) state(ctx context.Context) *chain.State {
	client := c.Client()
	if client == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, stateTimeout)
	defer cancel()
	state, err := client.Chain().State(ctx)
	if err != nil {
		return nil
	}
	return state
}
