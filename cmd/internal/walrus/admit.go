package walrus

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
)

func (a *app) admitCommand() *cobra.Command {
	var stake uint64
	command := &cobra.Command{
		Use:   "admit PEER_ID",
		Short: "Give a node that has joined shards from the next epoch, or change its stake",
		Args:  cli.Args(1, 1, "the node's peer ID"), ValidArgsFunction: cobra.NoFileCompletions,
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
				if state, err := s.Chain().State(ctx); err == nil {
					nodes := slices.Concat(state.Current.Members, state.Others)
					if i := slices.IndexFunc(nodes, func(m chain.Member) bool { return m.PeerID == id }); i >= 0 {
						stake = nodes[i].Stake
					}
				}
				return a.show(memberOutput{id, stake}, func(p *page) {
					p.line("Admitted %s with stake %d.", id, stake)
					p.line("Shards follow stake when the epoch changes; `walrus advance-epoch` does that now.")
				})
			})
		},
	}
	command.Flags().Uint64Var(&stake, "stake", 0, "shards are shared out in proportion to each node's `N` (default: an equal share)")
	return command
}
