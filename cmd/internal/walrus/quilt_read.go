package walrus

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/internal/pasted"
)

const patchIDsFlag = "quilt-patch-ids"

var readQuiltAliases = map[string]string{"identifier": "identifiers", "quilt-patch-id": patchIDsFlag, "patch-ids": patchIDsFlag}

// spreadPatchIDs gives each of the patch IDs that follow one --quilt-patch-ids a flag of its own. That keeps them in
// order, and keeps those that begin with "-" from being taken for flags.
func spreadPatchIDs(args []string) []string {
	var spread []string
	inList, isValue := false, false
	for i, arg := range args {
		_, err := pasted.Patch(arg)
		switch {
		case isValue:
			isValue = false
		case arg == "--":
			return append(spread, args[i:]...)
		case inList && err == nil && (arg[0] != '-' || !strings.Contains(arg, "/")): // not a flag whose value is a URL
			arg = "--" + patchIDsFlag + "=" + arg
		default:
			flag, isFlag := strings.CutPrefix(arg, "--")
			name, _, hasValue := strings.Cut(flag, "=")
			inList = isFlag && (name == patchIDsFlag || readQuiltAliases[name] == patchIDsFlag)
			isValue = inList && !hasValue
		}
		spread = append(spread, arg)
	}
	return spread
}

// patchSelection is the flags that say which patches to read.
type patchSelection struct {
	quilt                      string
	identifiers, tag, patchIDs []string

	// check sets one of these.
	id  pasted.ID
	ids []quilt.PatchID
}

func (a *app) readQuiltCommand() *cobra.Command {
	var which patchSelection
	var out string
	command := &cobra.Command{
		Use:   "read-quilt (--quilt-id ID [--identifiers NAME... | --tag KEY VALUE] | --quilt-patch-ids ID...)",
		Short: "Read files from quilts",
		Long: `Read all files of a quilt, or some. Only their own slivers are fetched, and each is
checked against the quilt's ID.

Contents go to standard output, back to back. With --out, each replaces the file of
its identifier in that folder. An identifier that leads out of the folder is refused.`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, args []string) error {
			if err := which.check(args); err != nil {
				return err
			}
			if out == "" && command.Flags().Changed("out") {
				return cli.Usagef("--out is empty")
			}
			return a.readQuilt(command.Context(), which, out)
		},
	}
	flags := command.Flags()
	flags.StringVar(&which.quilt, "quilt-id", "", "read from the quilt with this blob `ID`")
	flags.StringArrayVar(&which.identifiers, "identifiers", nil, "read only the file with each `NAME` that follows")
	flags.StringArrayVar(&which.tag, "tag", nil, "read only the files with the tag `KEY VALUE`")
	flags.StringArrayVar(&which.patchIDs, patchIDsFlag, nil, "read the patch with each `ID` that follows, from any quilts")
	flags.StringVarP(&out, "out", "o", "", "write the files into the folder `DIR`; - is standard output, even if that is a terminal")
	alias(command, readQuiltAliases)
	return command
}

// check adds the arguments to the flag that they follow, and parses the IDs.
func (f *patchSelection) check(args []string) (err error) {
	switch {
	case (f.quilt == "") == (len(f.patchIDs) == 0):
		return cli.Usagef("give either --quilt-id or --quilt-patch-ids")
	case len(f.patchIDs) > 0 && len(f.identifiers)+len(f.tag) > 0, len(f.identifiers) > 0 && len(f.tag) > 0:
		return cli.Usagef("give only one of --identifiers, --tag and --quilt-patch-ids")
	case len(f.patchIDs) > 0:
		for _, text := range append(f.patchIDs, args...) {
			id, err := pasted.Patch(text)
			if err != nil {
				return cli.Usagef("%v", err)
			}
			f.ids = append(f.ids, id)
		}
		return nil
	case len(f.identifiers) > 0:
		f.identifiers = append(f.identifiers, args...)
	case len(f.tag) > 0:
		if f.tag = append(f.tag, args...); len(f.tag) != 2 {
			return cli.Usagef("--tag takes one key and one value, as in --tag lang en")
		}
	case len(args) > 0:
		return cli.Usagef("unexpected argument %q; name files with --identifiers", args[0])
	}
	if f.id, err = parseBlob(f.quilt); err != nil {
		return cli.Usagef("--quilt-id: %v", err)
	}
	return nil
}

func (a *app) readQuilt(ctx context.Context, which patchSelection, out string) error {
	go codec.Warm()
	bar := progress.Start("quilt")
	defer bar.Stop()
	output, err := a.newPatchOutput(ctx, out, bar)
	if err != nil {
		return err
	}
	err = a.withSession(ctx, noAccount, func(s *session) error { return which.read(ctx, s, bar.Update, output.write) })
	bar.Stop()
	return errors.Join(err, output.finish(err == nil))
}

// read visits the selected files: those named by patch IDs in the order given, and others in the quilt's.
func (f *patchSelection) read(ctx context.Context, s *session, progress client.Progress, visit func(quilt.File) error) error {
	if len(f.ids) == 0 {
		id, err := s.blobID(ctx, f.id)
		if err != nil {
			return err
		}
		blob, err := s.Open(ctx, id)
		if err != nil {
			return err
		}
		spans, err := f.spans(ctx, blob)
		if err != nil {
			return err
		}
		blob.Progress = progress
		return blob.ReadPatches(ctx, spans, visit)
	}
	for rest := f.ids; len(rest) > 0; {
		id, spans := rest[0].Quilt, []quilt.Span(nil)
		for ; len(rest) > 0 && rest[0].Quilt == id; rest = rest[1:] {
			spans = append(spans, rest[0].Span)
		}
		blob, err := s.Open(ctx, id)
		if err != nil {
			return err
		}
		blob.Progress = progress
		if err := blob.ReadPatches(ctx, spans, visit); err != nil {
			return err
		}
	}
	return nil
}

func (f *patchSelection) spans(ctx context.Context, blob *client.Blob) (spans []quilt.Span, err error) {
	var patches []quilt.Patch
	if len(f.identifiers) > 0 {
		patches, err = blob.FindPatches(ctx, f.identifiers...)
	} else {
		patches, err = blob.Patches(ctx)
	}
	if len(f.tag) > 0 {
		patches = slices.DeleteFunc(patches, func(p quilt.Patch) bool { value, has := p.Tags[f.tag[0]]; return !has || value != f.tag[1] })
	}
	for _, patch := range patches {
		spans = append(spans, patch.Span)
	}
	return spans, err
}
