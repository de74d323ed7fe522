package walrus

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/survey"
)

type admitOutput struct {
	memberOutput
	Warnings []string `json:"warnings,omitempty"`
}

func (a *app) admitCommand() *cobra.Command {
	var stake uint64
	command := &cobra.Command{
		Use:   "admit PEER_ID",
		Short: "Give a node that has joined shards from the next epoch, or change its stake",
		Long: `Give a node that has joined shards from the next epoch, or change its stake. It
warns if a node then has no room for its share of what is stored.`,
		Args: cli.Args(1, 1, "the node's peer ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			id, err := parsePeerID(args[0])
			if err != nil {
				return err
			}
			if stake == 0 && command.Flags().Changed("stake") {
				return cli.Usagef("--stake must be at least 1; `walrus retire` takes a node's shards away")
			}
			return a.asFounder(ctx, func(s *session, founder *local.Account) error {
				if err := founder.Admit(ctx, id, stake); err != nil {
					return err
				}
				output := admitOutput{memberOutput{id, stake}, s.warnOfRoom(ctx, id)}
				nodes := slices.Concat(s.state.Current.Members, s.state.Others)
				if i := slices.IndexFunc(nodes, func(m chain.Member) bool { return m.PeerID == id }); i >= 0 && stake == 0 {
					output.Stake = nodes[i].Stake
				}
				return a.show(output, func(p *page) {
					p.line("Admitted %s with stake %d.", id, output.Stake)
					if len(output.Warnings) > 0 {
						p.line("Shards follow stake when the epoch changes. Settle the warning before then.")
					} else {
						p.line("Shards follow stake when the epoch changes. %s", advanceHint)
					}
				})
			})
		},
	}
	command.Flags().Uint64Var(&stake, "stake", 0, "shards are shared out in proportion to each node's `N` (default: an equal share)")
	return command
}

// warnOfRoom is called after one node's stake has changed, and refreshes s.state. It prints and returns a
// warning for that node, and for each that gains shards, if it has no room for its shards of the next epoch.
func (s *session) warnOfRoom(ctx context.Context, changed peer.ID) (warnings []string) {
	state, err := s.Chain().State(ctx)
	if err != nil {
		cli.Warnf("cannot check that the nodes have room for their shares: %v", err)
		return nil
	}
	s.state = state
	shares := local.Shares(state)
	affected := func(n survey.Node) bool {
		return shares[n.PeerID] > n.Shards.Len() || n.PeerID == changed && shares[n.PeerID] > 0
	}
	for _, node := range s.askBriefly(ctx, affected) {
		if room := survey.RoomFor(state, node, shares[node.PeerID]); room.Short() {
			warnings = append(warnings, describeShortRoom(state, node, shares[node.PeerID], room))
			cli.Warnf("warning: %s", warnings[len(warnings)-1])
		}
	}
	return warnings
}

func describeShortRoom(state *chain.State, node survey.Node, shards int, room survey.Room) string {
	limit, remedy := "its capacity is %s", "Raise its --capacity"
	if room.OnDisk {
		limit, remedy = "its disk has room for %s", "Give it a larger disk"
	}
	text := fmt.Sprintf("%s has no room for its share: %d of %d shards take about %s of the %s stored, and "+limit+".\n",
		node.Label(), shards, state.Shards, units.FormatSize(room.Needed), units.FormatSize(state.Used), units.FormatSize(room.Available))
	text += "It will be full. The previous owners keep what it does not take, and the network survives fewer failures than its size suggests.\n"
	if state.Shards-shards < chain.Quorum(state.Shards) {
		text += "With a third of the shards or more, it also stops writes, and the epoch change cannot end until it has room or is retired.\n"
	}
	return text + fmt.Sprintf("%s, give it less with `walrus admit %[2]s --stake N`, or run `walrus retire %[2]s`.", remedy, node.PeerID)
}
