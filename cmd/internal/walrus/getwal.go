package walrus

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/pasted"
)

func (a *app) getWALCommand() *cobra.Command {
	const halfSUI = 500_000_000
	var exchange string
	var mist uint64
	command := &cobra.Command{
		Use:   "get-wal",
		Short: "Change SUI into WAL, on a test network",
		Args:  cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, _ []string) error {
			id, err := pasted.Object(exchange)
			if exchange != "" && err != nil {
				return cli.Usagef("--exchange-id: %w", err)
			} else if mist == 0 {
				return cli.Usagef("--amount cannot be 0; it is in MIST, and a SUI is 1000000000")
			}
			return a.withSuiSession(ctx, "get-wal", func(_ *session, account *sui.Account) error {
				if _, err := account.BuyWAL(ctx, id, mist); errors.Is(err, sui.ErrNoExchange) {
					return cli.Usagef("%w; give --exchange-id, or exchange_objects in the --config file. Mainnet has none", err)
				} else if err != nil {
					return err
				}
				return a.show(struct {
					MIST uint64 `json:"amountSui"`
				}{mist}, func(p *page) { p.line("Changed %s into WAL.", units.FormatCoins(mist, "SUI")) })
			})
		}),
	}
	command.Flags().StringVar(&exchange, "exchange-id", "", "use the exchange object with this `ID` (default: one of the network's)")
	command.Flags().Uint64Var(&mist, "amount", halfSUI, "change this many `MIST`")
	return command
}
