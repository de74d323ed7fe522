package walrus

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/pasted"
)

type burnFlags struct {
	objects           []string
	all, expired, yes bool
}

func (a *app) burnCommand() *cobra.Command {
	var f burnFlags
	command := &cobra.Command{
		Use:   "burn-blobs {OBJECT_ID... | --all | --all-expired}",
		Short: "Destroy blob objects, for Sui's storage rebate",
		Long: `Destroy blob objects of this account, with their storage. No WAL is refunded. A blob
stays readable until it expires, but can no longer be extended or deleted.`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			ids, err := f.named(args)
			if err != nil {
				return err
			}
			return a.withSuiSession(ctx, "burn-blobs", func(s *session, account *sui.Account) error { return a.burn(ctx, s, account, f, ids) })
		}),
	}
	flags := command.Flags()
	flags.StringSliceVar(&f.objects, "object-ids", nil, "blob objects, by `ID` (repeatable)")
	flags.BoolVar(&f.all, "all", false, "every blob object of this account")
	flags.BoolVar(&f.expired, "all-expired", false, "those that have expired")
	flags.BoolVarP(&f.yes, "yes", "y", false, "do not ask")
	return command
}

// named returns the objects that are given by ID.
func (f burnFlags) named(args []string) (ids []chain.ObjectID, err error) {
	for _, text := range slices.Concat(f.objects, args) {
		id, err := pasted.Object(text)
		if err != nil {
			return nil, cli.Usagef("%w", err)
		}
		ids = append(ids, id)
	}
	if f.all && f.expired || (f.all || f.expired) == (len(ids) > 0) {
		return nil, cli.Usagef("give one of object IDs, --all and --all-expired")
	}
	return ids, nil
}

func (a *app) burn(ctx context.Context, s *session, account *sui.Account, f burnFlags, ids []chain.ObjectID) error {
	if err := s.checkGivingUp(ctx, ids...); err != nil {
		return err
	}
	if len(ids) == 0 {
		objects, err := account.Blobs(ctx)
		if err != nil {
			return err
		}
		for _, object := range objects {
			if f.all || object.Storage.End <= s.state.Epoch {
				ids = append(ids, object.ID)
			}
		}
	}
	if len(ids) > 0 && !f.yes {
		question := fmt.Sprintf("Burn %s of %s? This cannot be undone.", units.Count(len(ids), "blob object"), account.Address())
		if agreed, _ := cli.Confirm(ctx, question); !agreed {
			return errors.New("nothing was burned; --yes burns without asking")
		}
	}
	burned, err := account.Burn(ctx, ids...)
	if err != nil && len(burned) == 0 {
		return err
	}
	return errors.Join(a.show(struct {
		Burned []chain.ObjectID `json:"burnedObjects"`
	}{append([]chain.ObjectID{}, burned...)}, func(p *page) { p.line("Burned %s.", units.Count(len(burned), "blob object")) }), err)
}
