package admin

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// However many status pages are open, the members are asked for their health at most once in askInterval.
	askInterval = 3 * time.Second
	askTimeout  = 3 * time.Second
)

// overview is the JSON that page/status.js shows. It is no stable API, and changes with that script.
type overview struct {
	Node protocols.Health `json:"node"`
	// Status and Findings interpret Node.
	Status   string           `json:"status"`
	Findings []survey.Finding `json:"findings"`
	Sui      bool             `json:"sui"`
	// The page shows these when they apply.
	UnreadableAdvice string `json:"unreadableAdvice"`
	ExpiryHorizon    int    `json:"expiryHorizon"`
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
	CanKeep        bool        `json:"canKeep"`
	ExpiryAdvice   string      `json:"expiryAdvice"`
	// Assessment is nil until the members have been asked.
	Assessment *survey.Assessment `json:"assessment"`
	Members    []member           `json:"members"`
}

type member struct {
	PeerID string             `json:"peerId"`
	Name   string             `json:"name"`
	Shards []codec.ShardIndex `json:"shards"`
	// Answer is nil until the member has been asked.
	Answer *answer `json:"answer"`
}

// answer is a member's report on itself, or the Error of asking for it.
type answer struct {
	Error         string           `json:"error,omitempty"`
	Status        string           `json:"status"`
	Reachability  string           `json:"reachability"`
	StoredBytes   int64            `json:"storedBytes"`
	SetAsideBytes int64            `json:"setAsideBytes"`
	MissingBlobs  int              `json:"missingBlobs"`
	Findings      []survey.Finding `json:"findings"`
}

func newOverview(ctx context.Context, config Config, cache *healthCache) overview {
	health := config.Health()
	view := overview{
		Node: health, Status: survey.Status(&health), Findings: survey.Findings(&health), Sui: config.Sui,
		UnreadableAdvice: survey.UnreadableAdvice, ExpiryHorizon: protocols.ExpiryHorizon,
	}
	state := config.state(ctx)
	if state == nil {
		return view
	}
	last := cache.get(config.Client(), state)
	view.Network = &network{
		Shards: state.Shards, Epoch: state.Epoch, Changing: state.Changing,
		ElapsedSecs: time.Since(state.EpochStart).Seconds(), EpochSecs: state.EpochDuration.Seconds(),
		MaxEpochsAhead: state.MaxEpochsAhead, MaxBlobSize: codec.MaxBlobSize(state.Shards), Assessment: last.assessment,
		CanKeep: state.CanKeep() == nil, ExpiryAdvice: survey.ExpiryAdvice(state),
	}
	for _, node := range survey.Nodes(state) {
		if i := slices.IndexFunc(last.nodes, func(n survey.Node) bool { return n.ID == node.ID }); i >= 0 {
			node.Health, node.Err = last.nodes[i].Health, last.nodes[i].Err
		}
		if !node.Idle() {
			view.Network.Members = append(view.Network.Members, member{
				PeerID: node.PeerID.String(), Name: node.Name, Shards: slices.AppendSeq([]codec.ShardIndex{}, node.Shards.All()), Answer: newAnswer(state, node),
			})
		}
	}
	return view
}

func newAnswer(state *chain.State, node survey.Node) *answer {
	h := node.Health
	if node.Err != nil {
		return &answer{Error: node.Err.Error()}
	} else if h == nil {
		return nil
	}
	a := &answer{Status: survey.Status(h), Reachability: h.Reachability, StoredBytes: h.Disk.StoredBytes, SetAsideBytes: h.SetAside.Bytes, MissingBlobs: h.MissingBlobs}
	// Anybody can become a candidate, so the page shows findings only of nodes that were admitted.
	if _, was := state.Previous.Find(node.PeerID); was || node.Stake > 0 || node.Retired || !node.Shards.Empty() {
		a.Findings = survey.Findings(h)
	}
	return a
}

// healthCache holds the members' last answers.
type healthCache struct {
	mu         sync.Mutex // guards the fields below
	last       answers
	refreshing bool
	refreshed  time.Time
}

// answers is the result of asking all members once. It is never modified, so it is read without the lock.
type answers struct {
	nodes      []survey.Node
	assessment *survey.Assessment
}

// get returns the last answers at once, and fetches new ones in the background if they are due.
func (h *healthCache) get(c *client.Client, state *chain.State) answers {
	h.mu.Lock()
	defer h.mu.Unlock()
	age := time.Since(h.refreshed)
	if !h.refreshing && age > askInterval {
		h.refreshing = true
		if age > 10*askInterval {
			h.last = answers{} // no page has been open for a while, and these are too old to show
		}
		go h.refresh(c, state)
	}
	return h.last
}

func (h *healthCache) refresh(c *client.Client, state *chain.State) {
	nodes := survey.Ask(context.Background(), c, survey.Nodes(state), askTimeout)
	assessment := survey.Assess(state, survey.Founder(c.Chain()), nodes)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.last, h.refreshing, h.refreshed = answers{nodes, &assessment}, false, time.Now()
}
