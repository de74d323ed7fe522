package survey

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// Margin says how far reads, or writes, are from failing.
type Margin struct {
	// Shards is the weight that can serve the operation now, and Needed the weight that it takes.
	Shards int `json:"shards"`
	Needed int `json:"needed"`
	// Survives is how many more nodes may fail, whichever they are.
	Survives int `json:"survivesNodeFailures"`
	// Promised is what Survives would be if every member were up, had all its slivers and had room.
	Promised int `json:"promisedNodeFailures"`
	// Why says, for each cause, which members count for less than their shards.
	Why []string `json:"why,omitempty"`
	// Text is the margin as a sentence, to be printed after the word "Reads" or "Writes".
	Text string `json:"text"`
}

// Assessment is the state of a whole network.
type Assessment struct {
	// Answering counts the shards whose owners answer.
	Answering int `json:"answeringShards"`
	// Reads counts only shards that are known to have every certified blob, so its figures hold for
	// even the blob with the fewest slivers.
	Reads  Margin `json:"reads"`
	Writes Margin `json:"writes"`
	// Voting is nil on Sui.
	Voting *Voting `json:"voting,omitempty"`
	// Unreadable, unless empty, says how it is known that a certified blob cannot be read.
	Unreadable string `json:"unreadable,omitempty"`
	// Forked names the nodes that report a fork.
	Forked []string `json:"forked,omitempty"`
	// Expiring is the largest count of blobs about to expire that a member reports.
	Expiring protocols.ExpiringHealth `json:"expiring,omitzero"`
}

// Founder returns the founder of a private network, and "" on Sui.
func Founder(reader chain.Reader) peer.ID {
	if ledger, ok := reader.(interface{ Founder() peer.ID }); ok {
		return ledger.Founder()
	}
	return ""
}

// Assess judges a network by its nodes' answers. A member that is not among
// nodes counts as silent. founder is empty on Sui.
func Assess(state *chain.State, founder peer.ID, nodes []Node) Assessment {
	var (
		a             Assessment
		reads, writes tally
	)
	for _, m := range state.Current.Members {
		node := Node{Member: m}
		if i := slices.IndexFunc(nodes, func(n Node) bool { return n.ID == m.ID }); i >= 0 {
			node.Health, node.Err = nodes[i].Health, nodes[i].Err
		}
		if h := node.Health; absence(state, node) == "" {
			a.Answering += m.Shards.Len()
			if h.Expiring.Blobs > a.Expiring.Blobs && h.Epoch == state.Epoch {
				a.Expiring = h.Expiring
			}
		}
		reads.add(node, readWeight(state, node))
		writes.add(node, writeWeight(state, node))
	}
	a.Reads, a.Writes = reads.margin(codec.SliversNeeded(state.Shards, codec.Primary)), writes.margin(chain.Quorum(state.Shards))
	a.Reads.Promised, a.Writes.Promised = state.Current.Tolerates()
	a.Reads.Text = a.Reads.describe("only %d are known to hold every blob", "")
	a.Voting = assessVoters(state, nodes)
	a.Writes = a.Voting.limit(a.Writes, founder)
	for _, node := range nodes {
		if node.Health != nil && node.Health.Chain.Fork != "" {
			a.Forked = append(a.Forked, node.Label())
		}
	}
	a.Unreadable = cmp.Or(outOfReach(state, nodes, a.Reads), ReportedUnreadable(state, nodes))
	return a
}

// weight is how many of a member's shards count. why is set if that is not all of them.
type weight struct {
	shards int
	why    string
}

// absence says why a node can serve neither reads nor writes, or is empty if it may.
func absence(state *chain.State, node Node) string {
	switch h := node.Health; {
	case errors.Is(node.Err, ErrNoPeerID):
		return "no address"
	case h == nil:
		return "no answer"
	case h.Network != "" && h.Network != state.Network.String():
		return "serving another network"
	}
	return ""
}

func readWeight(state *chain.State, node Node) weight {
	if why := absence(state, node); why != "" {
		return weight{0, why}
	}
	switch h, owned := node.Health, node.Shards.Len(); {
	case h.Chain.Fork != "":
		return weight{0, "forked"}
	case h.Epoch != state.Epoch || !knowsWhatItLacks(h):
		return weight{0, "still finding out what is missing"}
	case h.MissingBlobs == 0 && h.MissingShards == 0:
		return weight{shards: owned}
	default:
		held := 0 // a node of the first release does not say in which shards it lacks something
		if h.MissingShards > 0 {
			held = max(owned-h.MissingShards, 0)
		}
		if Full(h) {
			return weight{held, "full, with slivers missing"}
		}
		return weight{held, "slivers missing"}
	}
}

// knowsWhatItLacks reports whether a node's count of missing blobs is complete. It is not while the node
// catches up with the chain, and it is while the node fetches slivers; both have the status syncing.
func knowsWhatItLacks(h *protocols.Health) bool {
	return h.Status == protocols.Active || h.Status == protocols.Syncing && h.MissingBlobs > 0 && h.Chain.Error == ""
}

func writeWeight(state *chain.State, node Node) weight {
	if why := absence(state, node); why != "" {
		return weight{0, why}
	}
	switch h := node.Health; {
	case h.Chain.Fork != "" && h.Chain.Error != "": // on the founder's side of a fork, writes go on
		return weight{0, "forked"}
	case Full(h):
		return weight{0, "full"}
	case h.Status == protocols.Starting:
		return weight{0, "starting"}
	}
	return weight{shards: node.Shards.Len()}
}

// tally collects the members' weights, and their shortfalls by cause.
type tally struct {
	weights []int
	causes  []cause
}

type cause struct {
	why    string
	nodes  []string
	shards int
}

func (t *tally) add(node Node, w weight) {
	t.weights = append(t.weights, w.shards)
	if w.why == "" {
		return
	}
	i := slices.IndexFunc(t.causes, func(c cause) bool { return c.why == w.why })
	if i < 0 {
		i, t.causes = len(t.causes), append(t.causes, cause{why: w.why})
	}
	c := &t.causes[i]
	c.nodes, c.shards = append(c.nodes, node.Label()), c.shards+node.Shards.Len()-w.shards
}

func (t *tally) margin(needed int) Margin {
	m := Margin{Needed: needed}
	for _, w := range t.weights {
		m.Shards += w
	}
	slices.Sort(t.weights)
	left := m.Shards
	for _, w := range slices.Backward(t.weights) {
		if left -= w; left >= needed {
			m.Survives++
		}
	}
	for _, c := range t.causes {
		slices.Sort(c.nodes)
		m.Why = append(m.Why, fmt.Sprintf("%s: %s (%s)", c.why, List(c.nodes), count(c.shards, "shard")))
	}
	slices.Sort(m.Why)
	return m
}

// describe returns Margin.Text. short is the format for too few shards, with a %d for those that count.
// except is appended to the number of failures survived.
func (m Margin) describe(short, except string) string {
	text := fmt.Sprintf("need %d shards, ", m.Needed)
	switch {
	case m.Shards < m.Needed:
		text += "and " + fmt.Sprintf(short, m.Shards)
	case m.Survives == 0:
		text += "so the failure of one node can stop them"
	default:
		text += "and survive the failure of any " + count(m.Survives, "node") + except
	}
	if m.Survives < m.Promised {
		text += fmt.Sprintf("; with every member well they would survive %d", m.Promised)
	}
	return text
}

// ReportedUnreadable names the members that report a certified blob that they cannot read, or is empty.
// Other nodes are ignored, because anybody can become a candidate.
func ReportedUnreadable(state *chain.State, nodes []Node) string {
	var names []string
	for _, node := range nodes {
		if absence(state, node) != "" || node.Shards.Empty() {
			continue
		}
		if blobs, _ := Unreadable(node.Health); blobs > 0 {
			names = append(names, node.Label())
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "the last attempt to read one failed on " + List(names)
}

// outOfReach says why too few shards are within reach for any read, or is empty. A short read margin does
// not prove that: each member may lack a different blob, and reads also ask the shards' previous owners.
func outOfReach(state *chain.State, nodes []Node, reads Margin) string {
	var (
		reachable codec.ShardSet
		previous  int
		stored    bool
	)
	for _, node := range nodes {
		before := state.Previous.ShardsOf(node.PeerID)
		if absence(state, node) != "" || node.Shards.Empty() && before.Empty() {
			continue
		}
		if reachable = reachable.Union(node.Shards); state.Changing || node.Health.LeavingShards > 0 {
			reachable = reachable.Union(before)
		}
		previous, stored = previous+before.Len(), stored || node.Health.Blobs > 0
	}
	switch {
	case reachable.Len() < reads.Needed:
		return fmt.Sprintf("only %d shards answer, and a read needs %d", reachable.Len(), reads.Needed)
	case state.Changing && state.Previous != nil && stored && previous < reads.Needed && reads.Shards < reads.Needed:
		return fmt.Sprintf("the previous owners of only %d shards answer, and the new owners need %d to take over", previous, reads.Needed)
	}
	return ""
}

// Room compares what a node would have to hold with what it can.
type Room struct {
	// Needed estimates the bytes that the node's shards take of what is stored now.
	Needed int64
	// Available is the most that it can hold, or -1 if no limit is known.
	Available int64
	// OnDisk says that free disk space sets that limit, and not its capacity.
	OnDisk bool
}

// Short reports whether the node lacks the room.
func (r Room) Short() bool { return r.Available >= 0 && r.Needed > r.Available }

// RoomFor works out whether a node of a private network has room for that many
// shards. If the node has not answered, its capacity on the ledger counts.
func RoomFor(state *chain.State, node Node, shards int) Room {
	room := Room{Available: -1}
	capacity, blobs := int64(min(node.Capacity, uint64(maxFigure))), int64(0)
	if h := node.Health; h != nil {
		capacity, blobs = h.Disk.Capacity, h.Blobs
		// FileBytes is zero if the node cannot measure its disk, and FreeBytes then means nothing.
		if h.Disk.FileBytes > 0 {
			room.Available, room.OnDisk = h.Disk.StoredBytes+h.Disk.FreeBytes, true
		}
	}
	if capacity > 0 && (room.Available < 0 || capacity <= room.Available) {
		room.Available, room.OnDisk = capacity, false
	}
	// state.Used counts the slivers once, and the metadata once for each member. A node needs its shards'
	// fraction of the slivers, and one copy of the metadata.
	const metadataPerShard = 64
	used, members := float64(state.Used), float64(len(state.Current.Members))
	metadata := min(float64(blobs)*float64(metadataPerShard*state.Shards), used/members)
	slivers := used - metadata*members
	room.Needed = int64(min(metadata+slivers*float64(shards)/float64(state.Shards), float64(maxFigure)))
	return room
}

// List joins the first few names.
func List(names []string) string {
	const shown = 5
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
	}
	return strings.Join(names, ", ")
}

func count[T int | int64](n T, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
