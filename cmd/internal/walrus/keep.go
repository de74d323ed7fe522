package walrus

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/codec"
)

func (a *app) keepCommand() *cobra.Command {
	var off, all, recursive bool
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
			return a.withPrivateSession(ctx, onSui, func(s *session) error { return a.keep(ctx, s, targets, !off, reachOf(recursive, all)) })
		}),
	}
	command.Flags().BoolVar(&off, "off", false, "stop renewing the blobs, so that they expire in time")
	command.Flags().BoolVar(&all, "all", false, "every blob of this account")
	command.Flags().BoolVarP(&recursive, "recursive", "r", false, recursiveUsage)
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
func (a *app) keep(ctx context.Context, s *session, targets []selector, kept bool, r reach) error {
	if err := s.state.CanKeep(); err != nil {
		return err
	}
	change := folder.Shortening
	if kept {
		change = folder.Lengthening
	}
	keepOne := func(target selector) (keepOutput, error) {
		object, err := s.setKept(ctx, target, change, r)
		if errors.Is(err, folder.ErrIncomplete) {
			cli.Warnf("%s: %v", &target, err)
		} else if err != nil {
			cli.Warnf("%s is unchanged: %v", &target, err)
		}
		return keepOutput{BlobID: object.BlobID, Object: object.ID, Kept: object.Kept, End: object.Storage.End}, err
	}
	if len(targets) == 0 {
		return changeAll(ctx, a, s, change, func(objects []chain.Blob) ([]keepOutput, bool) {
			return changeMany(ctx, objects, mayBeManifest, func(object chain.Blob) (keepOutput, error) { return keepOne(selector{BlobID: &object.BlobID}) })
		})
	}
	done, _ := changeMany(ctx, targets, func(selector) bool { return true }, keepOne) // any may be a manifest
	return errors.Join(showChanges(a, s, slices.Values(done)), someFailed(len(targets)-len(done), len(targets), "blob"))
}

func (s *session) setKept(ctx context.Context, target selector, change folder.Change, r reach) (chain.Blob, error) {
	var whole bool
	kept := change == folder.Lengthening
	// Without an object, the calls below fail and say what to do.
	if objects, err := target.objects(ctx, s); err == nil {
		if whole, err = s.asFolder(ctx, objects.Longest(), r, change); err != nil {
			return chain.Blob{}, err
		}
	} else if !errors.Is(err, chain.ErrNoObject) {
		return chain.Blob{}, err
	}
	switch keeper, ok := s.account.(chain.Keeper); {
	case whole && kept:
		return s.folders.Keep(ctx, *target.BlobID)
	case whole:
		return s.folders.StopKeeping(ctx, *target.BlobID)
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
