package walrus

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/pasted"
)

// parseBlob reads an argument that names a blob, by its own ID or by an object's. session.blobID finishes the job.
func parseBlob(text string) (pasted.ID, error) {
	id, err := pasted.BlobOrObject(text)
	if err != nil {
		return id, cli.Usagef("%w", err)
	}
	return id, nil
}

// blobID returns the blob that id names. For an object ID it asks the chain.
func (s *session) blobID(ctx context.Context, id pasted.ID) (codec.BlobID, error) {
	return id.Resolve(ctx, s.Object)
}

// withBlob is withSession for a command that reads the blob which text names.
func (a *app) withBlob(ctx context.Context, text string, body func(*session, codec.BlobID) error) error {
	given, err := parseBlob(text)
	if err != nil {
		return err
	}
	return a.withSession(ctx, noAccount, func(s *session) error {
		id, err := s.blobID(ctx, given)
		if err != nil {
			return err
		}
		return body(s, id)
	})
}

func (a *app) convertCommand() *cobra.Command {
	var toDecimal bool
	command := &cobra.Command{
		Use:   "convert-blob-id NUMBER",
		Short: "Turn the number that explorers show into a blob ID",
		Long: `Print a blob ID in its usual form, given the decimal number that Sui's explorers
show, or any other form. Only for an object ID does it need the network.`,
		Args: cli.Args(1, 1, "the blob ID as a decimal number"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			show := func(_ *session, id codec.BlobID) error {
				if toDecimal {
					return a.show(pasted.FormatDecimal(id), func(p *page) { p.line("%s", pasted.FormatDecimal(id)) })
				}
				return a.show(id, func(p *page) { p.line("Walrus blob ID: %s", id) }) // scripts cut this line up, so it is upstream's
			}
			if id, err := pasted.Decimal(args[0]); err == nil {
				return show(nil, id)
			}
			if given, err := parseBlob(args[0]); err == nil && given.Kind == pasted.KindBlob {
				return show(nil, given.Blob)
			}
			return a.withBlob(ctx, args[0], show)
		}),
	}
	command.Flags().BoolVar(&toDecimal, "decimal", false, "print the number instead")
	return command
}

// shield goes before an argument that would be taken for a flag. No argument of a process can contain it.
// Unlike "--", it leaves the argument in its place, and the flags that follow it in force.
const shield = "\x00"

// shieldIDs shields the IDs that begin with "-", unless they are a flag's value or come after "--".
func shieldIDs(root *cobra.Command, args []string) []string {
	switches := map[string]bool{}
	for _, command := range append(root.Commands(), root) {
		command.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if f.NoOptDefVal != "" {
				switches["--"+f.Name], switches["-"+f.Shorthand] = true, true
			}
		})
	}
	args = slices.Clone(args)
	isValue := false
	for i, arg := range args {
		if arg == "--" && !isValue {
			break
		}
		dashed := !isValue && strings.HasPrefix(arg, "-") && arg != "-"
		// With a slash it is a flag and its value, as in --upload-relay=URL: standard base64 has no "-".
		if _, err := pasted.Parse(arg); dashed && err == nil && !strings.Contains(arg, "/") {
			args[i], dashed = shield+arg, false
		}
		isValue = dashed && !switches[arg] && !strings.Contains(arg, "=") && (len(arg) == 2 || arg[1] == '-')
	}
	return args
}

// unshieldArgs makes command's subcommands take the shields off their arguments. It does that in place, in their
// check of the arguments, which is the first to see the slice that the later steps get too.
func unshieldArgs(command *cobra.Command) {
	for _, sub := range command.Commands() {
		check := sub.Args
		if check == nil {
			check = cobra.ArbitraryArgs
		}
		sub.Args = func(sub *cobra.Command, args []string) error {
			for i, arg := range args {
				args[i] = strings.TrimPrefix(arg, shield)
			}
			return check(sub, args)
		}
		unshieldArgs(sub)
	}
}
