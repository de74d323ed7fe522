// Package survey asks a network's nodes for their health, and works out from the
// answers what the network can read and write, and how many failures it survives.
// The commands and the status page all report from here.
//
// Start with Nodes and Ask, and give the answers to Assess.
package survey

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// askedAtOnce exceeds the largest committee on Sui, so that all silent members time out together.
	askedAtOnce = 128
	// At most maxFormer former members are asked, each for at most formerTimeout, since most never answer.
	maxFormer     = 16
	formerTimeout = time.Second
)

var (
	// ErrNoPeerID is the answer for a member on Sui that can be reached neither over libp2p nor over HTTPS.
	ErrNoPeerID = errors.New("it has neither a libp2p nor an HTTPS address")
	// ErrTimeout is the answer for a node that took too long.
	ErrTimeout = errors.New("no answer in time")
)

// Asker fetches a node's report on itself, as a client.Client does.
type Asker interface {
	Health(ctx context.Context, node peer.ID) (protocols.Health, error)
	APIHealth(ctx context.Context, member chain.Member) (protocols.Health, error)
}

// Node is a node on the chain, with its answer once it has been asked.
type Node struct {
	chain.Member
	// Former marks a retired node that had no shards in this epoch or the last.
	Former bool
	// After Ask, either Health or Err is set.
	Health *protocols.Health
	Err    error
}

// Label returns the node's name, or else its ID.
func (n Node) Label() string { return cmp.Or(n.Name, n.PeerID.String(), n.ID.String()) }

// Idle reports whether the node is a former member with nothing to report.
func (n Node) Idle() bool {
	h := n.Health
	return n.Former && (h == nil || h.LeavingShards == 0 && h.SetAside.Bytes == 0 && h.Chain.Fork == "" && len(h.Warnings) == 0)
}

// Nodes lists the members, and then the other nodes, each by name. Some former
// members are among them, because one may still keep the last copy of a blob.
func Nodes(state *chain.State) (nodes []Node) {
	former := 0
	for _, m := range slices.Concat(ByName(state.Current.Members), ByName(state.Others)) {
		_, handingOver := state.Previous.Find(m.PeerID)
		node := Node{Member: m, Former: m.Retired && m.Shards.Empty() && !handingOver}
		if node.Former {
			if former++; former > maxFormer {
				continue
			}
		}
		nodes = append(nodes, node)
	}
	return nodes
}

// ByName returns the members sorted by name.
func ByName(members []chain.Member) []chain.Member {
	return slices.SortedStableFunc(slices.Values(members), func(a, b chain.Member) int { return cmp.Compare(a.Name, b.Name) })
}

// Ask returns the nodes with their answers, and waits for each at most timeout.
func Ask(ctx context.Context, asker Asker, nodes []Node, timeout time.Duration) []Node {
	nodes = slices.Clone(nodes)
	var asking errgroup.Group
	asking.SetLimit(askedAtOnce)
	for i := range nodes {
		asking.Go(func() error {
			nodes[i].Health, nodes[i].Err = askOne(ctx, asker, nodes[i], timeout)
			return nil
		})
	}
	_ = asking.Wait() // each error is recorded in its node
	return nodes
}

func askOne(ctx context.Context, asker Asker, node Node, timeout time.Duration) (*protocols.Health, error) {
	if node.PeerID == "" && node.APIAddress == "" {
		return nil, ErrNoPeerID
	}
	if node.Former {
		timeout = min(timeout, formerTimeout)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, ErrTimeout)
	defer cancel()
	health, err := protocols.Health{}, ErrNoPeerID
	if node.PeerID != "" {
		health, err = asker.Health(ctx, node.PeerID)
	}
	if err != nil && node.APIAddress != "" {
		health, err = asker.APIHealth(ctx, node.Member)
	}
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	sanitize(&health)
	return &health, nil
}

// The limits of a peer's report. Texts are counted in characters, and an honest node's advice fits whole.
const (
	maxListed              = 10
	maxAddrs               = 64
	maxWord, maxLine       = 100, 400
	maxAdvice              = 2000
	maxFigure        int64 = 1 << 60 // low enough that the sum of a few does not overflow
)

// sanitize makes a peer's report short, printable and free of negative figures.
func sanitize(h *protocols.Health) {
	h.Status = protocols.NodeStatus(clip(string(h.Status), maxWord))
	for _, text := range []*string{&h.PeerID, &h.Name, &h.Reachability, &h.Version, &h.Network} {
		*text = clip(*text, maxWord)
	}
	h.Chain.Error, h.Chain.Fork, h.Chain.CannotVote = clip(h.Chain.Error, maxAdvice), clip(h.Chain.Fork, maxAdvice), clip(h.Chain.CannotVote, maxAdvice)
	h.Addrs, h.Warnings = clipAll(h.Addrs, maxAddrs, maxLine), clipAll(h.Warnings, maxListed, maxAdvice)
	h.Healing.Next = h.Healing.Next[:min(len(h.Healing.Next), maxListed)]
	for i := range h.Healing.Next {
		const blobIDLength = 43
		h.Healing.Next[i].BlobID = clip(h.Healing.Next[i].BlobID, blobIDLength)
	}
	for _, n := range []*int{&h.Shards, &h.LeavingShards, &h.MissingBlobs, &h.MissingShards} {
		*n = max(*n, 0)
	}
	aside, disk := &h.SetAside, &h.Disk
	for _, n := range []*int64{
		&h.Blobs, &h.UnreadableBlobs, &h.Expiring.Blobs, &h.Expiring.Bytes, &disk.StoredBytes, &disk.FileBytes, &disk.FreeBytes, &disk.Capacity,
		&aside.Blobs, &aside.Bytes, &aside.UnlistedBlobs, &aside.UnlistedBytes, &aside.LeavingBytes, &aside.UnreadableBytes,
	} {
		*n = min(max(*n, 0), maxFigure)
	}
}

func clipAll(texts []string, most, each int) []string {
	texts = texts[:min(len(texts), most)]
	for i, text := range texts {
		texts[i] = clip(text, each)
	}
	return texts
}

func clip(text string, most int) string {
	return strings.Map(func(r rune) rune {
		switch most--; {
		case most < 0:
			return -1
		case unicode.IsGraphic(r):
			return r
		}
		return ' '
	}, text)
}
