package walrus

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/codec"
)

func (a *app) keepCommand() *cobra.Command {
	var off, all bool
	command := &cobra.Command{
		Use:   "keep {BLOB_ID | OBJECT_ID}... | --all",
		Short: "Renew blobs for as long as the network lives",
		Long: `Have a private network renew this account's blobs at every epoch change, so that
they never expire. No machine of yours needs to be on. Only this account can end
that: with --off, after which a blob has the network's longest lifetime left, or
by deleting it.`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			if all == (len(args) > 0) {
				return cli.Usagef("give blob IDs or object IDs, or --all")
			}
			targets, err := parseSelectors(args)
			if err != nil {
				return err
			}
			onSui := new(chain.State).CanKeep() // a state without a version of the rules is Sui's
			return a.withPrivateSession(ctx, onSui, func(s *session) error { return a.keep(ctx, s, targets, !off) })
		}),
	}
	command.Flags().BoolVar(&off, "off", false, "stop renewing the blobs, so that they expire in time")
	command.Flags().BoolVar(&all, "all", false, "every blob of this account")
	return command
}

type keepOutput struct {
	BlobID codec.BlobID   `json:"blobId"`
	Object chain.ObjectID `json:"objectId"`
	Kept   bool           `json:"kept"`
	End    chain.Epoch    `json:"endEpoch"`
}

func (o keepOutput) describe(p *page, state *chain.State) {
	if o.Kept {
		p.line("%s is kept: it does not expire.", o.BlobID)
		return
	}
	p.line("%s is not kept: it expires %s.", o.BlobID, expiry(state, o.End))
}

// expiryUnless is expiry for a blob that may be kept.
func expiryUnless(kept bool, state *chain.State, end chain.Epoch) string {
	if kept {
		return "never: it is kept until its owner runs `walrus keep --off`"
	}
	return expiry(state, end)
}

// keep starts or stops keeping the targets or, if there are none, all of the account's blobs.
func (a *app) keep(ctx context.Context, s *session, targets []selector, kept bool) error {
	if err := s.state.CanKeep(); err != nil {
		return err
	}
	if len(targets) == 0 {
		objects, err := s.Stored(ctx)
		if err != nil {
			return err
		}
		for _, object := range objects {
			targets = append(targets, selector{BlobID: &object.BlobID})
		}
	}
	return changeEach(ctx, a, s, targets, func(target selector) (keepOutput, error) {
		object, err := s.setKept(ctx, target, kept)
		if err != nil {
			cli.Warnf("%s is unchanged: %v", &target, err)
		}
		return keepOutput{BlobID: object.BlobID, Object: object.ID, Kept: object.Kept, End: object.Storage.End}, err
	})
}

func (s *session) setKept(ctx context.Context, target selector, kept bool) (chain.Blob, error) {
	switch keeper, ok := s.account.(chain.Keeper); {
	case !ok:
		return chain.Blob{}, chain.ErrCannotKeep
	case target.Object != nil:
		object, _, err := keeper.SetKept(ctx, *target.Object, kept)
		return object, err
	case kept:
		return s.Keep(ctx, *target.BlobID)
	}
	return s.StopKeeping(ctx, *target.BlobID)
}
