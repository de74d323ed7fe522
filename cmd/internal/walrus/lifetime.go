package walrus

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/pasted"
)

// selector names blob objects of the account: one by its object ID, or all for a blob ID or a file.
type selector struct {
	BlobID *codec.BlobID   `json:"blobId"`
	File   *string         `json:"file"`
	Object *chain.ObjectID `json:"objectId"`
}

func parseSelector(text string) (selector, error) {
	id, err := parseBlob(text)
	switch {
	case err != nil:
		return selector{}, err
	case id.Kind == pasted.KindObject:
		return selector{Object: &id.Object}, nil
	}
	return selector{BlobID: &id.Blob}, nil
}

func parseSelectors(texts []string) (targets []selector, err error) {
	targets = make([]selector, len(texts))
	for i := 0; i < len(texts) && err == nil; i++ {
		targets[i], err = parseSelector(texts[i])
	}
	return targets, err
}

// String returns the ID that was given.
func (sel *selector) String() string {
	if sel.Object != nil {
		return sel.Object.String()
	}
	return fmt.Sprint(sel.BlobID)
}

// objects returns the objects that the selector names, and fills in its BlobID.
func (sel *selector) objects(ctx context.Context, s *session) (client.Objects, error) {
	if sel.Object != nil {
		object, err := s.Chain().Blob(ctx, *sel.Object)
		if err != nil {
			return nil, err
		}
		sel.BlobID = &object.BlobID
		return client.Objects{object}, nil
	}
	if sel.File != nil {
		meta, err := computeMetadata(ctx, *sel.File, s.state.Shards)
		if err != nil {
			return nil, err
		}
		sel.BlobID = new(meta.ID())
	}
	return s.Objects(ctx, *sel.BlobID)
}

func (a *app) extendCommand() *cobra.Command {
	var object string
	var epochs epochCount
	var all, shared, recursive bool
	command := &cobra.Command{
		Use:   "extend {BLOB_ID | OBJECT_ID | --all}",
		Short: "Make a blob last longer",
		Args:  cli.Args(0, 1, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			if object != "" {
				args = append(args, object)
			}
			if shared && recursive {
				return cli.Usagef("a folder is never a shared blob, so give --shared or --recursive, not both")
			}
			if shared && all {
				return cli.Usagef("no account owns shared blobs, so give --shared or --all, not both")
			} else if shared {
				return a.extendShared(ctx, args, epochs)
			}
			if all && len(args) == 0 {
				return a.withSession(ctx, existingAccount, func(s *session) error { return a.extendAll(ctx, s, epochs) })
			} else if all || len(args) != 1 {
				return cli.Usagef("give one blob ID or object ID, or --all")
			}
			target, err := parseSelector(args[0])
			if err != nil {
				return err
			}
			return a.withSession(ctx, existingAccount, func(s *session) error { return a.extend(ctx, s, target, epochs, reachOf(recursive, false)) })
		}),
	}
	command.Flags().StringVar(&object, "blob-obj-id", "", "the blob object's `ID`")
	command.Flags().Var(&epochs, "epochs-extended", "add this many epochs; also --epochs (default on a private network: max)")
	command.Flags().BoolVar(&all, "all", false, "extend every blob of this account")
	command.Flags().BoolVar(&shared, "shared", false, "on Sui, the object is a shared blob, whose funds pay")
	command.Flags().BoolVarP(&recursive, "recursive", "r", false, recursiveUsage)
	alias(command, map[string]string{"epochs": "epochs-extended"})
	return command
}

type extendOutput struct {
	Epochs uint32       `json:"epochsExtended"`
	BlobID codec.BlobID `json:"blobId"`
	End    chain.Epoch  `json:"endEpoch"`
	Kept   bool         `json:"kept,omitempty"`
}

func (o extendOutput) describe(p *page, state *chain.State) {
	if o.Kept {
		p.line("%s is kept, so it needs no extending.", o.BlobID)
		return
	}
	if o.Epochs == 0 {
		p.line("%s lasts as long as this network allows: it expires %s.", o.BlobID, expiry(state, o.End))
		return
	}
	p.line("Extended %s by %s: it expires %s.", o.BlobID, units.Count(o.Epochs, "epoch"), expiry(state, o.End))
}

func (a *app) extend(ctx context.Context, s *session, target selector, epochs epochCount, r reach) error {
	objects, err := target.objects(ctx, s)
	if err != nil {
		return err
	}
	output, err := extendObject(ctx, s, objects.Longest(), epochs, r)
	if err != nil {
		return err
	}
	return a.show(output, func(p *page) { output.describe(p, s.state) })
}

// extendObject extends an object by count epochs. With --all, a count beyond
// the network's limit is lowered to that limit instead of being refused.
func extendObject(ctx context.Context, s *session, object chain.Blob, count epochCount, r reach) (extendOutput, error) {
	most := client.MaxExtension(s.state, object)
	epochs, err := count.resolve(s, most, "epochs-extended")
	if err != nil {
		return extendOutput{}, err
	}
	if object.Kept {
		epochs = 0
	} else if r == everyBlob {
		epochs = min(epochs, most)
	}
	whole, err := s.asFolder(ctx, object, r, folder.Lengthening)
	if whole {
		object, err = s.folders.Extend(ctx, object.BlobID, epochs)
	} else if err == nil {
		object, err = s.Extend(ctx, object, epochs)
	}
	return extendOutput{Epochs: epochs, BlobID: object.BlobID, End: object.Storage.End, Kept: object.Kept}, err
}

type deleteFlags struct {
	blobs, objects, files []string
	yes, noStatus         bool
	recursive             bool
}

func (a *app) deleteCommand() *cobra.Command {
	var f deleteFlags
	command := &cobra.Command{
		Use:   "delete {BLOB_ID | OBJECT_ID}...",
		Short: "Delete blobs of this account",
		Long: `Delete this account's deletable objects for each blob. The nodes drop a blob once
no account has an object for it. Whoever has read it keeps their copy.`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			targets, err := f.targets(args)
			if err != nil {
				return err
			}
			return a.withSession(ctx, existingAccount, func(s *session) error { return a.delete(ctx, s, f, targets) })
		}),
	}
	flags := command.Flags()
	flags.StringSliceVar(&f.blobs, "blob-id", nil, "a blob's `ID` (repeatable)")
	flags.StringSliceVar(&f.objects, "object-id", nil, "one blob object's `ID` (repeatable)")
	flags.StringArrayVar(&f.files, "file", nil, "the blob with the content of `FILE` (repeatable)")
	flags.BoolVarP(&f.yes, "yes", "y", false, "do not ask")
	flags.BoolVarP(&f.recursive, "recursive", "r", false, recursiveUsage)
	flags.BoolVar(&f.noStatus, "no-status-check", false, "do not check afterwards whether the blob is still stored")
	acceptEncodingType(flags)
	alias(command, map[string]string{"blob-ids": "blob-id", "object-ids": "object-id", "files": "file"})
	return command
}

// targets returns what is to be deleted. With --file, an argument that is no ID is a file, as in Walrus's CLI.
// So is one that is an ID only in a lenient form, if there is such a file: it may be named after its hash.
func (f deleteFlags) targets(args []string) (targets []selector, err error) {
	if targets, err = parseSelectors(slices.Concat(f.blobs, f.objects)); err != nil {
		return nil, err
	}
	for _, file := range f.files {
		targets = append(targets, selector{File: &file})
	}
	for _, arg := range args {
		target, err := parseSelector(arg)
		_, statErr := os.Stat(arg)
		if err != nil && len(f.files) == 0 {
			return nil, cli.Usagef("%v; for a file, use --file", err)
		} else if err != nil || len(f.files) > 0 && statErr == nil && target.String() != arg {
			target = selector{File: &arg}
		}
		targets = append(targets, target)
	}
	if len(targets) == 0 {
		return nil, cli.Usagef("give the blobs to delete: blob IDs, object IDs or --file")
	}
	return targets, nil
}

type deleteOutput struct {
	Target      selector            `json:"blobIdentity"`
	Deleted     []schema.BlobObject `json:"deletedBlobs"`
	Status      *blobStatus         `json:"postDeletionStatus,omitempty"`
	NoBlobFound bool                `json:"noBlobFound"`
	Error       string              `json:"error,omitempty"`
	Aborted     bool                `json:"aborted"`
	// SharedPacks counts the packs of a folder that stay for other versions.
	SharedPacks int `json:"sharedPacks,omitempty"`
}

func (a *app) delete(ctx context.Context, s *session, f deleteFlags, targets []selector) error {
	outputs, failed := []deleteOutput{}, 0
	for _, target := range targets {
		output := deleteOutput{Target: target, Deleted: []schema.BlobObject{}}
		if err := f.deleteOne(ctx, s, &output); ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			failed++
			cli.Warnf("%v", err)
			if output.NoBlobFound = errors.Is(err, chain.ErrNoObject); !output.NoBlobFound && !output.Aborted {
				output.Error = err.Error()
			}
		}
		outputs = append(outputs, output)
		if !a.json {
			if err := printPage(output.describe); err != nil {
				return err
			}
		}
	}
	return errors.Join(a.show(outputs, func(*page) {}), someFailed(failed, len(targets), "deletion"))
}

func (f deleteFlags) deleteOne(ctx context.Context, s *session, output *deleteOutput) error {
	objects, err := output.Target.objects(ctx, s)
	if f.recursive && errors.Is(err, chain.ErrNoObject) && output.Target.BlobID != nil {
		return f.deleteFolder(ctx, s, nil, output)
	} else if err != nil {
		return err
	}
	id, longest := *output.Target.BlobID, objects.Longest()
	if objects = objects.Deletable(); len(objects) == 0 {
		if longest.Kept {
			return fmt.Errorf("%s is permanent, so it cannot be deleted; after `walrus keep --off` it expires %s", id, expiry(s.state, longest.Storage.End))
		}
		return fmt.Errorf("%s is permanent, so it cannot be deleted; it expires %s", id, expiry(s.state, longest.Storage.End))
	}
	if whole, err := s.asFolder(ctx, longest, reachOf(f.recursive, false), folder.Deleting); err != nil {
		return err
	} else if whole {
		return f.deleteFolder(ctx, s, objects, output)
	}
	if !f.yes {
		question := fmt.Sprintf("Delete %s (%s, %s)? This cannot be undone.", id, units.FormatSize(longest.Size), units.Count(len(objects), "object"))
		if agreed, answered := cli.Confirm(ctx, question); !agreed {
			if output.Aborted = true; !answered {
				return fmt.Errorf("there was no answer, so %s was not deleted; --yes deletes without asking", id)
			}
			return fmt.Errorf("%s was not deleted", id)
		}
	}
	if !f.yes { // a store may have come to need the blob while the question waited
		if err := s.folders.CheckAlone(ctx, longest, folder.Deleting); err != nil {
			return err
		}
	}
	deleted, err := s.Delete(ctx, objects)
	if output.Deleted = blobObjects(deleted); err != nil {
		return err
	}
	if !f.noStatus {
		ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		if status, err := s.Status(ctx, id); err != nil {
			cli.Warnf("cannot tell whether %s is still stored for others: %v", id, err)
		} else {
			output.Status = (*blobStatus)(&status)
		}
	}
	return nil
}

func (o deleteOutput) describe(p *page) {
	if len(o.Deleted) > 0 {
		p.line("Deleted %s (%s).", o.Target.BlobID, units.Count(len(o.Deleted), "object"))
	}
	if o.SharedPacks > 0 {
		p.line("Other versions still need %s of it.", units.Count(o.SharedPacks, "pack"))
	}
	if o.Status != nil && o.Status.End != 0 {
		p.line("It can still be read, because other objects hold it at least until epoch %d.", o.Status.End)
	} else if o.Status != nil && o.Status.DeletableCertified > 0 { // members that speak only HTTPS do not tell their end
		p.line("It can still be read, because other deletable objects hold it.")
	}
}
