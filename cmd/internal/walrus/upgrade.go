package walrus

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
)

type upgradeOutput struct {
	Rules    uint32 `json:"rules"`
	Previous uint32 `json:"previousRules"`
}

func (a *app) upgradeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "upgrade-network",
		Short: "Move the ledger to the newest rules, which can keep blobs",
		Long: `Move the ledger to the newest rules. It refuses, and names them, while admitted
nodes run an older walrusd or do not answer. It cannot be undone: older nodes can
no longer follow or join. Older clients go on working.`,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, _ []string) error {
			return a.asFounder(ctx, func(s *session, founder *local.Account) error {
				version, err := founder.Upgrade(ctx)
				if err != nil {
					return err
				}
				output := upgradeOutput{Rules: max(version, s.state.Rules), Previous: s.state.Rules}
				return a.show(output, func(p *page) {
					if output.Rules == output.Previous {
						p.line("The network follows version %d of the rules already.", output.Rules)
						return
					}
					p.line("The network now follows version %d of the rules.", output.Rules)
					if s.state.CanKeep() != nil {
						p.line("Blobs that were stored before still expire, until their owner runs `walrus keep --all`.")
					}
					for _, member := range s.state.Current.Members {
						if member.Retired {
							p.line("%s is retired and was not asked. If it is to hand its shards over, it needs this release too.", member.PeerID)
						}
					}
				})
			})
		}),
	}
}
