package walrus

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/pasted"
)

// oneObject returns the object ID that is given either by a flag, with that value, or as the only argument.
func oneObject(flag, value string, args []string) (chain.ObjectID, error) {
	if value != "" {
		args = append(args, value)
	}
	if len(args) != 1 {
		return chain.ObjectID{}, cli.Usagef("give one object ID, as the argument or with --%s", flag)
	}
	id, err := pasted.Object(args[0])
	if err != nil {
		return id, cli.Usagef("%w", err)
	}
	return id, nil
}

type shareOutput struct {
	Shared chain.ObjectID `json:"sharedBlobObjectId"`
	// Amount is null if none was given.
	Amount *uint64 `json:"amount"`
}

func (a *app) shareCommand() *cobra.Command {
	var object string
	var frost uint64
	command := &cobra.Command{
		Use:   "share OBJECT_ID",
		Short: "Let anyone fund and extend a blob",
		Long: `Turn a blob object of this account into a shared blob, which anyone can fund, and
extend from its funds. This cannot be undone: nobody can then delete the blob, or
take the funds out.`,
		Args: cli.Args(0, 1, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, args []string) error {
			id, err := oneObject("blob-obj-id", object, args)
			if err != nil {
				return err
			}
			var output shareOutput
			if frost > 0 {
				output.Amount = &frost
			} else if command.Flags().Changed("amount") {
				return cli.Usagef("--amount cannot be 0; leave it out to share the blob without funds")
			}
			return a.withSuiSession(command.Context(), "share", func(s *session, account *sui.Account) error {
				if err := s.checkGivingUp(command.Context(), id); err != nil {
					return err
				}
				if output.Shared, _, err = account.Share(command.Context(), id, frost); err != nil {
					return err
				}
				return a.show(output, func(p *page) {
					p.line("Shared blob object %s", id)
					p.field("Shared blob", "%s", output.Shared)
					p.field("Funds", "%s", units.FormatCoins(frost, "WAL"))
				})
			})
		},
	}
	command.Flags().StringVar(&object, "blob-obj-id", "", "the blob object's `ID`")
	command.Flags().Uint64Var(&frost, "amount", 0, "fund it with this many `FROST`")
	return command
}

func (a *app) fundSharedCommand() *cobra.Command {
	var object string
	var frost uint64
	command := &cobra.Command{
		Use:   "fund-shared-blob OBJECT_ID --amount FROST",
		Short: "Add WAL to a shared blob's funds",
		Args:  cli.Args(0, 1, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			id, err := oneObject("shared-blob-obj-id", object, args)
			if err != nil {
				return err
			} else if frost == 0 {
				return cli.Usagef("give --amount, in FROST: a WAL is 1000000000")
			}
			return a.withSuiSession(ctx, "fund-shared-blob", func(_ *session, account *sui.Account) error {
				if _, err := account.FundShared(ctx, id, frost); err != nil {
					return err
				}
				return a.show(struct {
					Amount uint64 `json:"amount"`
				}{frost}, func(p *page) { p.line("Gave %s to shared blob %s.", units.FormatCoins(frost, "WAL"), id) })
			})
		}),
	}
	command.Flags().StringVar(&object, "shared-blob-obj-id", "", "the shared blob's object `ID`")
	command.Flags().Uint64Var(&frost, "amount", 0, "give this many `FROST`")
	return command
}

// extendShared is extend --shared.
func (a *app) extendShared(ctx context.Context, args []string, count epochCount) error {
	id, err := oneObject("blob-obj-id", "", args)
	if err != nil {
		return err
	}
	return a.withSuiSession(ctx, "extend --shared", func(s *session, account *sui.Account) error {
		shared, err := s.Chain().(*sui.Chain).SharedBlob(ctx, id)
		if err != nil {
			return err
		}
		blob := shared.Blob
		epochs, err := count.resolve(s, client.MaxExtension(s.state, blob), "epochs-extended")
		if err == nil && (epochs > 0 || blob.Storage.End <= s.state.Epoch) {
			blob, _, err = account.ExtendShared(ctx, id, epochs)
		}
		if err != nil {
			return err
		}
		output := extendOutput{Epochs: epochs, BlobID: blob.BlobID, End: blob.Storage.End}
		return a.show(output, func(p *page) { output.describe(p, s.state) })
	})
}

// checkShare refuses a store --share that cannot work.
func (a *app) checkShare(f storeFlags) error {
	if !f.share {
		return nil
	} else if !f.permanent {
		return cli.Usagef("nobody can delete a shared blob, so --share needs --permanent")
	}
	return a.needSui("store --share")
}

// shareStored shares the object that a store has made, finished or extended. For a blob that was already stored
// it returns zero, so that repeating the command costs nothing.
func shareStored(ctx context.Context, s *session, path string, result *client.StoreResult) (chain.ObjectID, error) {
	if result.Outcome == client.AlreadyCertified {
		cli.Warnf("%s is stored already, so nothing was shared; --force stores it again, and `walrus share` shares an object of this account", path)
		return chain.ObjectID{}, nil
	}
	shared, _, err := s.account.(*sui.Account).Share(ctx, result.Object.ID, 0)
	if err != nil {
		err = fmt.Errorf("it is stored, but not shared until you run `walrus share %s`: %w", result.Object.ID, err)
	}
	return shared, err
}

// newlyCreated is schema.NewlyCreated with what store --share adds.
type newlyCreated struct {
	schema.NewlyCreated
	Shared chain.ObjectID `json:"sharedBlobObject,omitzero"`
}

func newStoreResult(result *client.StoreResult, shared chain.ObjectID) storeResult {
	reply := schema.NewStoreReply(result)
	if reply.NewlyCreated == nil {
		return storeResult{AlreadyCertified: reply.AlreadyCertified}
	}
	return storeResult{NewlyCreated: &newlyCreated{*reply.NewlyCreated, shared}}
}
