package admin

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// However many pages are open, members are asked at most once in rollInterval.
	rollInterval = 3 * time.Second
	rollTimeout  = 3 * time.Second
	rollAtOnce   = 32
)

// overview is what the status page shows. It changes with the page.
type overview struct {
	Node protocols.Health `json:"node"`
	Sui  bool             `json:"sui"`
	// Network is nil until the node has read the chain.
	Network *network `json:"network"`
}

type network struct {
	Shards         int         `json:"shards"`
	Epoch          chain.Epoch `json:"epoch"`
	Changing       bool        `json:"changing"`
	ElapsedSecs    float64     `json:"elapsedSecs"`
	EpochSecs      float64     `json:"epochSecs"`
	MaxEpochsAhead uint32      `json:"maxEpochsAhead"`
	MaxBlobSize    int64       `json:"maxBlobSize"`
	// ReadShards and WriteShards must answer for a read and for a write.
	ReadShards  int      `json:"readShards"`
	WriteShards int      `json:"writeShards"`
	Members     []member `json:"members"`
}

type member struct {
	PeerID string             `json:"peerId"`
	Name   string             `json:"name"`
	Shards []codec.ShardIndex `json:"shards"`
	// Answer is nil until the member has been asked.
	Answer *answer `json:"answer"`
}

// answer is a member's word on itself, or the Error of asking.
type answer struct {
	Error        string               `json:"error,omitempty"`
	Status       protocols.NodeStatus `json:"status"`
	Reachability string               `json:"reachability"`
	StoredBytes  int64                `json:"storedBytes"`
	MissingBlobs int                  `json:"missingBlobs"`
}

func newOverview(ctx context.Context, config Config, roll *roll) overview {
	view := overview{Node: config.Health(), Sui: config.Sui}
	state := config.state(ctx)
	if state == nil {
		return view
	}
	view.Network = &network{
		Shards: state.Shards, Epoch: state.Epoch, Changing: state.Changing,
		ElapsedSecs: time.Since(state.EpochStart).Seconds(), EpochSecs: state.EpochDuration.Seconds(),
		MaxEpochsAhead: state.MaxEpochsAhead, MaxBlobSize: codec.MaxBlobSize(state.Shards),
		ReadShards: codec.SliversNeeded(state.Shards, codec.Primary), WriteShards: chain.Quorum(state.Shards),
	}
	nodes := slices.Clone(state.Current.Members)
	for _, other := range state.Others {
		if _, leaving := state.Previous.Find(other.PeerID); !other.Retired || leaving {
			other.Shards = codec.ShardSet{}
			nodes = append(nodes, other)
		}
	}
	answers := roll.call(config.Client(), nodes)
	slices.SortStableFunc(nodes, func(a, b chain.Member) int {
		return cmp.Or(cmp.Compare(oneIf(a.Shards.Empty()), oneIf(b.Shards.Empty())), cmp.Compare(a.Name, b.Name))
	})
	for _, m := range nodes {
		view.Network.Members = append(view.Network.Members, member{
			PeerID: m.PeerID.String(), Name: m.Name, Shards: slices.AppendSeq([]codec.ShardIndex{}, m.Shards.All()), Answer: answers[m.PeerID],
		})
	}
	return view
}

// roll keeps what the members last answered.
type roll struct {
	mu sync.Mutex // guards the fields below
	// answers is replaced, and never changed.
	answers map[peer.ID]*answer
	calling bool
	called  time.Time
}

// call returns the last answers at once, and has new ones fetched if they are due.
func (r *roll) call(c *client.Client, nodes []chain.Member) map[peer.ID]*answer {
	r.mu.Lock()
	defer r.mu.Unlock()
	age := time.Since(r.called)
	if !r.calling && age > rollInterval {
		r.calling = true
		if age > 10*rollInterval {
			r.answers = nil // nobody has looked for a while
		}
		go r.refresh(c, slices.Clone(nodes))
	}
	return r.answers
}

func (r *roll) refresh(c *client.Client, nodes []chain.Member) {
	list := make([]answer, len(nodes))
	answers := map[peer.ID]*answer{}
	var asking errgroup.Group
	asking.SetLimit(rollAtOnce)
	for i, m := range nodes {
		answers[m.PeerID] = &list[i]
		asking.Go(func() error {
			list[i] = ask(c, m.PeerID)
			return nil
		})
	}
	_ = asking.Wait() // failures are answers too
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answers, r.calling, r.called = answers, false, time.Now()
}

func ask(c *client.Client, id peer.ID) answer {
	if id == "" {
		return answer{Error: "it has no libp2p address"}
	}
	ctx, cancel := context.WithTimeout(context.Background(), rollTimeout)
	defer cancel()
	health, err := c.Health(ctx, id)
	if err != nil {
		return answer{Error: err.Error()}
	}
	return answer{Status: health.Status, Reachability: health.Reachability, StoredBytes: health.Disk.StoredBytes, MissingBlobs: health.MissingBlobs}
}
