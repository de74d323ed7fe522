package walrus

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/survey"
)

var infoTopics = []string{"all", "epoch", "storage", "size", "price", "bft", "committee", "coin"}

func (a *app) infoCommand() *cobra.Command {
	var order nodeOrder
	command := &cobra.Command{
		Use:   "info [" + strings.Join(infoTopics, " | ") + "]",
		Short: "Show the epoch, who holds which shards, and how many nodes may fail",
		Args:  cli.Args(0, 1, ""), ValidArgs: infoTopics,
		RunE: run(func(ctx context.Context, args []string) error {
			topic := strings.Join(args, "")
			if topic != "" && !slices.Contains(infoTopics, topic) {
				return cli.Usagef("there is no topic %q; there are %s", topic, strings.Join(infoTopics, ", "))
			}
			if topic == "coin" {
				return a.infoCoin(ctx)
			}
			return a.withSession(ctx, noAccount, func(s *session) error { return a.info(ctx, s, topic, order) })
		}),
	}
	order.register(command.Flags())
	acceptIgnored(command.Flags(), "hide-details", "each node has one line anyway").NoOptDefVal = "true"
	return command
}

func (a *app) infoCoin(ctx context.Context) error {
	if err := a.needSui("info coin"); err != nil {
		return err
	}
	return a.withSession(ctx, noAccount, func(s *session) error {
		coin, err := s.Chain().(*sui.Chain).CoinType(ctx)
		if err != nil {
			return err
		}
		return a.show(map[string]string{"coinType": coin}, func(p *page) { p.line("%s", coin) })
	})
}

// briefTimeout is how long a command other than health waits for the nodes' health.
const briefTimeout = 2 * time.Second

// askBriefly returns the wanted nodes with their answers.
func (s *session) askBriefly(ctx context.Context, wanted func(survey.Node) bool) []survey.Node {
	nodes := slices.DeleteFunc(survey.Nodes(s.state), func(n survey.Node) bool { return !wanted(n) })
	return survey.Ask(ctx, s, nodes, briefTimeout)
}

// infoPart is one topic of info.
type infoPart struct {
	topic    string
	json     any
	describe func(*page, *chain.State)
}

func (a *app) info(ctx context.Context, s *session, topic string, order nodeOrder) error {
	var network survey.Assessment
	if topic == "all" || topic == "bft" || topic == "" && !a.json {
		needed := func(n survey.Node) bool { return !n.Shards.Empty() || slices.Contains(s.state.Voters, n.PeerID) }
		network = survey.Assess(s.state, survey.Founder(s.Chain()), s.askBriefly(ctx, needed))
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	state := s.state
	parts := []infoPart{
		{"epoch", newEpochInfo(state), describeEpoch},
		{"storage", storageInfo{state.Shards, len(state.Current.Members), state.Network, state.Capacity, state.Used, accessName(state.Closed)}, describeStorage},
		{"size", sizeInfo{storageUnit, codec.MaxBlobSize(state.Shards), math.MaxUint32}, describeSize},
		{"price", newPriceInfo(state), describePrice},
		{"bft", newBFTInfo(state, network), func(p *page, _ *chain.State) { describeMargins(p, network) }},
		{"committee", newCommitteeInfo(state, order), order.describeCommittee},
	}
	if i := slices.IndexFunc(parts, func(part infoPart) bool { return part.topic == topic }); i >= 0 {
		return a.show(parts[i].json, func(p *page) { parts[i].describe(p, state) })
	}
	all := map[string]any{}
	for _, part := range parts {
		if topic == "all" || part.topic != "bft" && part.topic != "committee" {
			all[part.topic+"Info"] = part.json
		}
	}
	return a.show(all, func(p *page) {
		for _, part := range parts[:len(parts)-1] {
			part.describe(p, state)
		}
		p.line("")
		order.describeCommittee(p, state)
	})
}

type epochInfo struct {
	Epoch chain.Epoch `json:"currentEpoch"`
	Start struct {
		DateTime time.Time `json:",omitzero"`
		Message  string    `json:",omitempty"`
	} `json:"startOfCurrentEpoch"`
	Duration struct {
		Secs  int64 `json:"secs"`
		Nanos int64 `json:"nanos"`
	} `json:"epochDuration"`
	MaxAhead uint32 `json:"maxEpochsAhead"`
	Changing bool   `json:"changing"`
	// Rules is the version of a private network's rules.
	Rules uint32 `json:"rules,omitzero"`
}

const changingText = "members are taking over their shards"

func newEpochInfo(state *chain.State) epochInfo {
	info := epochInfo{Epoch: state.Epoch, MaxAhead: state.MaxEpochsAhead, Changing: state.Changing, Rules: state.Rules}
	info.Duration.Secs, info.Duration.Nanos = int64(state.EpochDuration/time.Second), int64(state.EpochDuration%time.Second)
	if state.Changing {
		info.Start.Message = changingText
	} else {
		info.Start.DateTime = state.EpochStart.UTC()
	}
	return info
}

func describeEpoch(p *page, state *chain.State) {
	when := "it ends about " + client.EpochStart(state, state.Epoch+1).Format(timeLayout)
	if state.Changing {
		when = changingText
	}
	p.row("Epoch", fmt.Sprintf("%d; %s", state.Epoch, when))
	lifetimes := fmt.Sprintf("up to %s of %s", units.Count(state.MaxEpochsAhead, "epoch"), units.FormatDuration(state.EpochDuration))
	if state.CanKeep() == nil {
		lifetimes += "; kept blobs do not expire"
	} else if state.Rules != 0 {
		lifetimes += "; keeping blobs needs `walrus upgrade-network`"
	}
	p.row("Lifetimes", lifetimes)
}

type storageInfo struct {
	Shards   int             `json:"nShards"`
	Nodes    int             `json:"nNodes"`
	Network  chain.NetworkID `json:"network"`
	Capacity uint64          `json:"capacity"`
	Used     uint64          `json:"used"`
	Access   string          `json:"access"`
}

func describeStorage(p *page, state *chain.State) {
	p.row("Network", state.Network.String())
	p.row("Who can read", survey.Readers(state))
	p.row("Shards", fmt.Sprintf("%d, on %s", state.Shards, units.Count(len(state.Current.Members), "node")))
	limit := "with no limit"
	if state.Capacity > 0 {
		limit = "of " + units.FormatSize(state.Capacity)
	}
	p.row("Reserved", units.FormatSize(state.Used)+" "+limit)
}

type sizeInfo struct {
	Unit    int64 `json:"storageUnitSize"`
	MaxBlob int64 `json:"maxBlobSize"`
	// MaxInQuilt is the limit of the quilt format, for a file with its identifier and tags.
	MaxInQuilt int64 `json:"maxBlobSizeInQuilt"`
}

func describeSize(p *page, state *chain.State) {
	p.row("Largest blob", units.FormatSize(codec.MaxBlobSize(state.Shards)))
}

type bftInfo struct {
	MaxFaulty  int `json:"maxFaultyShards"`
	MinCorrect int `json:"minCorrectShards"`
	Quorum     int `json:"quorumThreshold"`
	// How many nodes may fail, whichever they are, given what the members hold now.
	ReadsSurvive  int `json:"readsSurviveNodeFailures"`
	WritesSurvive int `json:"writesSurviveNodeFailures"`
	// The figures from which those two follow.
	Reads  survey.Margin `json:"reads"`
	Writes survey.Margin `json:"writes"`
	// Voting is nil on Sui.
	Voting *survey.Voting `json:"voting,omitempty"`
}

func newBFTInfo(state *chain.State, network survey.Assessment) bftInfo {
	faulty, reads, writes := (state.Shards-1)/3, network.Reads, network.Writes
	return bftInfo{faulty, state.Shards - faulty, chain.Quorum(state.Shards), reads.Survives, writes.Survives, reads, writes, network.Voting}
}

func describeMargins(p *page, network survey.Assessment) {
	describe := func(name string, margin survey.Margin) {
		p.row(name, margin.Text)
		for _, why := range margin.Why {
			p.row("", "- "+why)
		}
	}
	describe("Reads", network.Reads)
	describe("Writes", network.Writes)
	if network.Voting != nil {
		p.row("Voters", network.Voting.Text)
	}
}

type committeeInfo struct {
	Shards           int        `json:"nShards"`
	PrimarySymbols   int        `json:"nPrimarySourceSymbols"`
	SecondarySymbols int        `json:"nSecondarySourceSymbols"`
	Nodes            []nodeInfo `json:"storageNodes"`
	Next             []nodeInfo `json:"nextStorageNodes"`
	Others           []nodeInfo `json:"otherNodes"`
	// Current is Nodes under the name that Walrus's CLI has for it.
	Current []nodeInfo `json:"currentStorageNodes"`
}

type nodeInfo struct {
	Name     string             `json:"name"`
	NodeID   chain.NodeID       `json:"nodeId"`
	PeerID   string             `json:"peerId"`
	Address  string             `json:"networkAddress"`
	Shards   int                `json:"nShards"`
	ShardIDs []codec.ShardIndex `json:"shardIds"`
	Stake    uint64             `json:"stake"`
	Retired  bool               `json:"retired"`
}

// addressOf returns where a member is dialled: its first multiaddr, or else its HTTPS API.
func addressOf(m chain.Member) string {
	if len(m.Addrs) == 0 {
		return m.APIAddress
	}
	return fmt.Sprintf("%s/p2p/%s", m.Addrs[0], m.PeerID)
}

func (o nodeOrder) sorted(members []chain.Member) []chain.Member {
	return sortNodes(o, survey.ByName(members), o.key)
}

func nodeInfos(members []chain.Member) []nodeInfo {
	infos := []nodeInfo{}
	for _, m := range members {
		infos = append(infos, nodeInfo{
			Name: m.Name, NodeID: m.ID, PeerID: m.PeerID.String(), Address: addressOf(m), Stake: m.Stake, Retired: m.Retired,
			Shards: m.Shards.Len(), ShardIDs: slices.AppendSeq([]codec.ShardIndex{}, m.Shards.All()),
		})
	}
	return infos
}

func newCommitteeInfo(state *chain.State, order nodeOrder) committeeInfo {
	info := committeeInfo{
		Shards: state.Shards, Nodes: nodeInfos(order.sorted(state.Current.Members)), Others: nodeInfos(order.sorted(state.Others)),
		PrimarySymbols: codec.SliversNeeded(state.Shards, codec.Primary), SecondarySymbols: codec.SliversNeeded(state.Shards, codec.Secondary),
	}
	if info.Current = info.Nodes; state.Next != nil {
		info.Next = nodeInfos(order.sorted(state.Next.Members))
	}
	return info
}

func (o nodeOrder) describeCommittee(p *page, state *chain.State) {
	const widest = 40
	p.row("NAME", "PEER ID", "STANDING", "STAKE", "SHARDS")
	for _, m := range slices.Concat(o.sorted(state.Current.Members), o.sorted(state.Others)) {
		standing, shards := "candidate", "0"
		if !m.Shards.Empty() {
			list := m.Shards.String()
			if cut := strings.LastIndex(list[:min(len(list), widest)], ","); len(list) > widest && cut > 0 {
				list = list[:cut] + ",..."
			}
			shards = fmt.Sprintf("%d: %s", m.Shards.Len(), list)
		}
		switch {
		case !m.Shards.Empty() && m.Retired:
			standing = "retiring"
		case !m.Shards.Empty():
			standing = "member"
		case m.Retired:
			standing = "retired"
		case m.Stake > 0:
			standing = "admitted"
		}
		p.row(cmp.Or(m.Name, "-"), cmp.Or(m.PeerID.String(), m.APIAddress, "-"), standing, strconv.FormatUint(m.Stake, 10), shards)
	}
}
