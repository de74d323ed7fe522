package walrus

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
)

type administratorsOutput struct {
	Administrators []chain.Address `json:"administrators"`
}

func (a *app) administratorsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "administrators",
		Short: "List, add and remove the accounts that run the network",
		Long: `List the accounts that may admit and retire nodes, allow writers and advance the
epoch. At first that is the founder's. Add a second, so that one lost key or
machine does not leave the network without any.`,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, _ []string) error {
			return a.withSession(ctx, noAccount, func(s *session) error {
				if s.state.Rules == 0 {
					return errNoFounder
				}
				return a.showAdministrators(s.state, "")
			})
		}),
	}
	command.AddCommand(
		a.changeAdministrators("add", "Make an account an administrator", (*local.Account).AddAdministrator),
		a.changeAdministrators("remove", "Take an administrator's powers away", (*local.Account).RemoveAdministrator),
		a.changeAdministrators("elect", "As a voter, replace all administrators by one account, once over two thirds of the voters have", (*local.Account).ElectAdministrator),
	)
	return command
}

func (a *app) changeAdministrators(name, short string, change func(*local.Account, context.Context, chain.Address) error) *cobra.Command {
	return &cobra.Command{
		Use: name + " ADDRESS", Short: short, PreRunE: a.prepare,
		Args: cli.Args(1, 1, "the account's address"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			address, err := parseAddress(args[0])
			if err != nil {
				return err
			}
			return a.asFounder(ctx, func(s *session, account *local.Account) error {
				if err := change(account, ctx, address); err != nil {
					return err
				}
				state, err := s.Chain().State(ctx)
				if err != nil {
					return err
				}
				note := ""
				if name == "elect" && !slices.Equal(state.Administrators, []chain.Address{address}) {
					note = "The ballot is counted, and more are needed: run the same command on other voters."
				}
				return a.showAdministrators(state, note)
			})
		}),
	}
}

func (a *app) showAdministrators(state *chain.State, note string) error {
	return a.show(administratorsOutput{state.Administrators}, func(p *page) {
		for _, address := range state.Administrators {
			p.line("%s", address)
		}
		if note != "" {
			p.line("%s", note)
		}
	})
}

func (a *app) takeOverCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "take-over PEER_ID",
		Short: "Have one node order the ledger alone, when too many voters are gone for good",
		Long: `Have one node order the ledger alone, when a third of the voters or more are gone
for good. If they may come back, wait for them: entries that only they hold are
lost, though no node deletes the blobs. Keep every data directory.

 1. Choose a node that runs. Every operator who agrees, its own too, starts
    walrusd with --accept-takeover PEER_ID.
 2. An administrator runs this command. The node first fetches the longest log.
 3. An administrator runs "walrus retire" for each node that is gone.
 4. The operators leave --accept-takeover out of the next start.

It is refused while the voters can decide entries. With four nodes running, they
vote again by themselves.`,
		Args: cli.Args(1, 1, "the node's peer ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			id, err := parsePeerID(args[0])
			if err != nil {
				return err
			}
			return a.asFounder(ctx, func(_ *session, account *local.Account) error {
				if err := account.TakeOver(ctx, id); err != nil {
					return err
				}
				return a.show(map[string]string{"voter": id.String()}, func(p *page) {
					p.line("%s now orders the ledger alone. Run `walrus retire` for each node that is gone for good.", id)
				})
			})
		}),
	}
}
