package walrus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/pasted"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/protocols"
)

func errNoAnswer(timeout time.Duration) error {
	return fmt.Errorf("no answer within %s", units.FormatDuration(timeout))
}

type healthFlags struct {
	committee, activeSet, detail bool
	nodes                        []string
	timeout                      units.Duration
	order                        nodeOrder
}

func (a *app) healthCommand() *cobra.Command {
	f := healthFlags{timeout: units.Duration(5 * time.Second)}
	command := &cobra.Command{
		Use:   "health [NODE...]",
		Short: "Ask the nodes how they are",
		Long: `Ask the nodes how they are: all of them, or those named by name, peer ID or node ID.
It fails if a certified blob cannot be read, or a node reports a fork. Asked about
all, it also fails if too few shards answer for a write; asked about some, if one
of them does not answer.`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			f.nodes = append(f.nodes, args...)
			return a.withSession(ctx, noAccount, func(s *session) error { return a.health(ctx, s, f) })
		}),
	}
	flags := command.Flags()
	flags.BoolVar(&f.committee, "committee", false, "ask only the nodes that hold shards")
	flags.BoolVar(&f.activeSet, "active-set", false, "ask only the nodes that have stake")
	flags.StringSliceVar(&f.nodes, "node-ids", nil, "ask only the node with this `ID` (repeatable)")
	flags.BoolVar(&f.detail, "detail", false, "also show each node's addresses, disk and healing")
	flags.Var(&f.timeout, "timeout", "wait this long for each node")
	f.order.register(flags, "status")
	acceptIgnored(flags, "concurrent-requests", "the number of nodes that are asked at once is fixed")
	alias(command, map[string]string{"node-id": "node-ids", "node-url": "node-ids", "node-urls": "node-ids"})
	return command
}

// findNode returns the node with that peer ID, node ID, address or name.
func findNode(state *chain.State, text string) (chain.Member, error) {
	nodes := slices.Concat(state.Current.Members, state.Others)
	object, err := pasted.Object(text)
	// IDs are matched before names, so that a node cannot pose as another by taking its ID as a name.
	if i := slices.IndexFunc(nodes, func(m chain.Member) bool {
		return text != "" && (m.PeerID.String() == text || err == nil && m.ID == chain.NodeID(object) || addressOf(m) == text || m.APIAddress == text)
	}); i >= 0 {
		return nodes[i], nil
	}
	switch nodes = slices.DeleteFunc(nodes, func(m chain.Member) bool { return m.Name != text }); len(nodes) {
	case 0:
		return chain.Member{}, fmt.Errorf("this network has no node %q; `walrus info` lists those that it has", text)
	case 1:
		return nodes[0], nil
	}
	return chain.Member{}, fmt.Errorf("%d nodes are named %q; give a peer ID", len(nodes), text)
}

func (f healthFlags) choose(state *chain.State) (nodes []survey.Node, err error) {
	for _, text := range f.nodes {
		member, err := findNode(state, text)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, survey.Node{Member: member})
	}
	if nodes != nil {
		return nodes, nil
	}
	return slices.DeleteFunc(survey.Nodes(state), func(n survey.Node) bool {
		return f.activeSet && n.Stake == 0 || f.committee && n.Shards.Empty()
	}), nil
}

// sortKey returns what a node sorts by. By status, those that do not answer come last.
func (f healthFlags) sortKey(n survey.Node) string {
	switch {
	case f.order.by != "status":
		return f.order.key(n.Member)
	case n.Health == nil:
		return "1"
	}
	return "0" + string(n.Health.Status)
}

type nodeHealth struct {
	NodeID chain.NodeID `json:"nodeId"`
	URL    string       `json:"nodeUrl"`
	Name   string       `json:"nodeName"`
	// PeerID fills the field in which Walrus's CLI has the node's network key.
	PeerID string `json:"networkPublicKey"`
	Info   struct {
		Ok  *protocols.Health `json:",omitempty"`
		Err string            `json:",omitempty"`
	} `json:"healthInfo"`

	shards int
}

func newNodeHealth(node survey.Node, timeout time.Duration) nodeHealth {
	answer := nodeHealth{NodeID: node.ID, URL: addressOf(node.Member), Name: node.Name, PeerID: node.PeerID.String(), shards: node.Shards.Len()}
	switch answer.Info.Ok = node.Health; {
	case errors.Is(node.Err, survey.ErrTimeout):
		answer.Info.Err = errNoAnswer(timeout).Error()
	case node.Err != nil:
		answer.Info.Err = node.Err.Error()
	}
	return answer
}

type healthOutput struct {
	Nodes []nodeHealth `json:"healthInfo"`
	// LatestSeq is the newest checkpoint that a node has reported.
	LatestSeq uint64 `json:"latestSeq"`
	// Network is nil unless every member was asked.
	Network *survey.Assessment `json:"network,omitempty"`
}

func (a *app) health(ctx context.Context, s *session, f healthFlags) error {
	nodes, err := f.choose(s.state)
	if err != nil {
		return err
	}
	timeout := time.Duration(f.timeout)
	nodes = survey.Ask(ctx, s, nodes, timeout)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	// Idle nodes are assessed though not shown, since a retired sole voter is still needed for writes.
	network, whole := survey.Assess(s.state, survey.Founder(s.Chain()), nodes), len(f.nodes) == 0 && !f.activeSet
	nodes = sortNodes(f.order, slices.DeleteFunc(nodes, survey.Node.Idle), f.sortKey)
	output := healthOutput{Nodes: []nodeHealth{}}
	for _, node := range nodes {
		if output.Nodes = append(output.Nodes, newNodeHealth(node, timeout)); node.Health != nil {
			output.LatestSeq = max(output.LatestSeq, node.Health.Chain.Checkpoint)
		}
	}
	failed := len(network.Forked) > 0
	if whole {
		output.Network = &network
		failed = failed || network.Answering < network.Writes.Needed
	} else {
		// Assess counts members that were not asked as down, so use only what the asked ones report.
		network.Unreadable = survey.ReportedUnreadable(s.state, nodes)
		failed = failed || slices.ContainsFunc(nodes, func(n survey.Node) bool { return n.Health == nil })
	}
	err = a.show(output, func(p *page) {
		describeHealth(p, output.Nodes, f.detail)
		if whole {
			p.line("")
			p.line("%d of %d shards answer. Reads need %d, and writes %d.", network.Answering, s.state.Shards, network.Reads.Needed, network.Writes.Needed)
			describeMargins(p, network)
		}
		describeDangers(p, s.state, network)
	})
	if failed || network.Unreadable != "" {
		err = errors.Join(err, cli.ErrReported)
	}
	return err
}

// describeDangers ends the report with what threatens blobs, the gravest last.
func describeDangers(p *page, state *chain.State, network survey.Assessment) {
	if soon := network.Expiring; soon.Blobs > 0 {
		p.line("")
		p.line("%s (%s) will expire within %d epochs, the first %s.",
			units.Count(soon.Blobs, "blob"), units.FormatSize(soon.Bytes), protocols.ExpiryHorizon, expiry(state, max(soon.FirstEpoch, state.Epoch+1)))
		p.line("%s.", survey.ExpiryAdvice(state))
	}
	if network.Unreadable != "" {
		p.line("")
		p.line("Blobs are unreadable: %s.", network.Unreadable)
		p.line("%s.", survey.UnreadableAdvice)
	}
	if len(network.Forked) > 0 {
		p.line("")
		p.line("The ledger has forked, as reported by %s. Delete nothing, and follow the way out above.", survey.List(network.Forked))
	}
}

func describeHealth(p *page, nodes []nodeHealth, detail bool) {
	p.row("NAME", "PEER ID", "STATUS", "EPOCH", "SHARDS", "BLOBS", "STORED", "MISSING", "REACHABILITY")
	for _, node := range nodes {
		name, shards := cmp.Or(node.Name, "-"), strconv.Itoa(node.shards)
		if h := node.Info.Ok; h != nil && h.PeerID == "" { // over HTTPS a member tells nothing of its blobs
			p.row(name, node.URL, fmt.Sprintf("%.12s", survey.Status(h)), fmt.Sprint(h.Epoch), shards, "-", "-", "-", "https")
		} else if h != nil {
			p.row(name, cmp.Or(node.PeerID, node.URL), fmt.Sprintf("%.12s", survey.Status(h)), fmt.Sprint(h.Epoch), shards, fmt.Sprint(h.Blobs),
				units.FormatSize(h.Disk.StoredBytes), strconv.Itoa(h.MissingBlobs), fmt.Sprintf("%.12s", h.Reachability))
		} else {
			p.row(name, cmp.Or(node.PeerID, node.URL), "no answer", "-", shards, "-", "-", "-", "-")
		}
	}
	for _, node := range nodes {
		h := node.Info.Ok
		if h != nil && !detail && h.MissingBlobs == 0 && h.LeavingShards == 0 && h.Healing.DamagedSlivers == 0 && len(survey.Findings(h)) == 0 {
			continue
		}
		p.line("")
		p.line("%s", cmp.Or(node.Name, node.PeerID, node.URL))
		if h == nil {
			p.field("Error", "%.300s", node.Info.Err)
		} else {
			describeNode(p, h, detail)
		}
	}
}

func describeNode(p *page, h *protocols.Health, detail bool) {
	for _, finding := range survey.Findings(h) {
		p.field(string(finding.Topic), "%s", finding.Describe(units.FormatSize))
	}
	if detail || h.MissingBlobs > 0 {
		p.field("Healing", "%s to go; %d done since the start (%s)", units.Count(h.MissingBlobs, "blob"), h.Healing.HealedBlobs, units.FormatSize(h.Healing.HealedBytes))
	}
	const shown = 10
	for _, blob := range h.Healing.Next[:min(len(h.Healing.Next), shown)] {
		lost := ""
		if blob.Lost {
			lost = "; the members hold too little to recover it"
		} else if blob.Unreadable {
			lost = "; too few of its slivers can be reached"
		}
		p.field("Missing", "%.43s: %s, after %s%s", blob.BlobID, units.Count(blob.Slivers, "sliver"), units.Count(blob.Attempts, "attempt"), lost)
	}
	if h.LeavingShards > 0 {
		p.field("Handover", "it keeps %s for their new owners", units.Count(h.LeavingShards, "shard"))
	}
	if detail || h.Healing.DamagedSlivers > 0 {
		p.field("Scrubbing", "%s checked; %s found damaged", units.FormatSize(h.Healing.ScrubbedBytes), units.Count(h.Healing.DamagedSlivers, "sliver"))
	}
	if !detail && !survey.Full(h) {
		return
	}
	capacity := "no limit"
	if h.Disk.Capacity > 0 {
		capacity = "capacity " + units.FormatSize(h.Disk.Capacity)
	}
	p.field("Disk", "%s in files, %s free, %s", units.FormatSize(h.Disk.FileBytes), units.FormatSize(h.Disk.FreeBytes), capacity)
	if !detail {
		return
	}
	p.field("Version", "%.60s, up for %s, at checkpoint %d", h.Version, units.FormatDuration(time.Duration(h.UptimeSecs)*time.Second), h.Chain.Checkpoint)
	for _, addr := range h.Addrs[:min(len(h.Addrs), shown)] {
		p.field("Address", "%.300s", addr)
	}
}
