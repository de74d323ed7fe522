package walrus

import (
	"context"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
)

const wantObject = "an object ID, or the ID of one of this account's blobs"

func (a *app) attributeCommands() []*cobra.Command {
	return []*cobra.Command{a.getAttributesCommand(), a.setAttributesCommand(), a.removeFieldsCommand(), a.removeAttributesCommand()}
}

// withObject runs body on the object that text names: for a blob ID, the account's object that lasts longest.
func (a *app) withObject(ctx context.Context, text string, writes bool, body func(*session, chain.ObjectID) error) error {
	target, err := parseSelector(text)
	if err != nil {
		return err
	}
	need := existingAccount
	if target.Object != nil && !writes {
		need = noAccount
	}
	return a.withSession(ctx, need, func(s *session) error {
		if target.Object != nil {
			return body(s, *target.Object)
		}
		objects, err := target.objects(ctx, s)
		if err != nil {
			return err
		}
		return body(s, objects.Longest().ID)
	})
}

// confirmChange tells people what was changed. With --json it prints nothing, as Walrus's CLI does.
func (a *app) confirmChange(format string, args ...any) error {
	if a.json {
		return nil
	}
	return printPage(func(p *page) { p.line(format, args...) })
}

// attributesOutput has the JSON form of the contracts' type. Attribute is null if there are none.
type attributesOutput struct {
	Attribute *attributeMap `json:"attribute"`
}

type attributeMap struct {
	Metadata struct {
		Contents []attributeEntry `json:"contents"`
	} `json:"metadata"`
}

type attributeEntry struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

func newAttributesOutput(attributes []chain.Attribute) attributesOutput {
	if len(attributes) == 0 {
		return attributesOutput{}
	}
	m := new(attributeMap)
	for _, attribute := range attributes {
		m.Metadata.Contents = append(m.Metadata.Contents, attributeEntry(attribute))
	}
	return attributesOutput{m}
}

func (a *app) getAttributesCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "get-blob-attribute {OBJECT_ID | BLOB_ID}",
		Short: "Show a blob object's attributes",
		Args:  cli.Args(1, 1, wantObject), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			return a.withObject(ctx, args[0], false, func(s *session, object chain.ObjectID) error {
				attributes, err := s.Attributes(ctx, object)
				if err != nil {
					return err
				}
				return a.show(newAttributesOutput(attributes), func(p *page) {
					p.line("%s has %s.", object, units.Count(len(attributes), "attribute"))
					for _, attribute := range attributes {
						p.field(attribute.Key, "%s", attribute.Value)
					}
				})
			})
		}),
	}
}

// attributeFlag is a flag that takes two words. pflag gives it the first, and takes the second for an argument,
// so it notes how many arguments have come before.
type attributeFlag struct {
	flags  *pflag.FlagSet
	keys   []string
	places []int
}

func (f *attributeFlag) Set(key string) error {
	f.keys, f.places = append(f.keys, key), append(f.places, f.flags.NArg())
	return nil
}

func (*attributeFlag) String() string { return "" }
func (*attributeFlag) Type() string   { return "KEY VALUE" }

// split takes the flag's values out of a command's arguments.
func (f *attributeFlag) split(args []string) (attributes []chain.Attribute, rest []string, err error) {
	for i, place := range f.places {
		if place >= len(args) || slices.Contains(f.places[i+1:], place) {
			return nil, nil, cli.Usagef("--attr %.60q has no value; write --attr KEY VALUE", f.keys[i])
		}
		attributes = append(attributes, chain.Attribute{Key: f.keys[i], Value: args[place]})
	}
	for place, arg := range args {
		if !slices.Contains(f.places, place) {
			rest = append(rest, arg)
		}
	}
	return attributes, rest, nil
}

func (a *app) setAttributesCommand() *cobra.Command {
	var pairs attributeFlag
	command := &cobra.Command{
		Use:   "set-blob-attribute {OBJECT_ID | BLOB_ID} --attr KEY VALUE...",
		Short: "Add attributes to a blob object, or change them",
		Long: `Set attributes of one of this account's blob objects. Anyone who can reach the
network can read them. The key "name" is what list-blobs shows, and keys such as
"content-type" become headers of /v1/blobs/by-object-id/OBJECT_ID.

A value that begins with a dash must come last, after --.`,
		Example:           `  walrus set-blob-attribute OBJECT_ID --attr name report.pdf --attr content-language en`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			attributes, args, err := pairs.split(args)
			if err != nil {
				return err
			}
			if len(args) != 1 || len(attributes) == 0 {
				return cli.Usagef("give %s, and --attr KEY VALUE for each attribute", wantObject)
			}
			return a.withObject(ctx, args[0], true, func(s *session, object chain.ObjectID) error {
				if err := s.SetAttributes(ctx, object, attributes); err != nil {
					return err
				}
				return a.confirmChange("Set %s of %s.", units.Count(len(attributes), "attribute"), object)
			})
		}),
	}
	pairs.flags = command.Flags()
	command.Flags().Var(&pairs, "attr", "an attribute (repeatable)")
	return command
}

func (a *app) removeFieldsCommand() *cobra.Command {
	var keys []string
	command := &cobra.Command{
		Use:   "remove-blob-attribute-fields {OBJECT_ID | BLOB_ID} --keys KEY...",
		Short: "Remove some of a blob object's attributes",
		Args:  cli.Args(1, -1, wantObject), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			if len(keys) == 0 {
				return cli.Usagef("name the attributes with --keys; `walrus remove-blob-attribute` removes all")
			}
			keys := slices.Concat(keys, args[1:])
			return a.withObject(ctx, args[0], true, func(s *session, object chain.ObjectID) error {
				if err := s.RemoveAttributes(ctx, object, keys...); err != nil {
					return err
				}
				return a.confirmChange("Removed %s of %s.", units.Count(len(keys), "attribute"), object)
			})
		}),
	}
	command.Flags().StringArrayVar(&keys, "keys", nil, "an attribute's `KEY`; more may follow, with spaces between")
	return command
}

func (a *app) removeAttributesCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "remove-blob-attribute {OBJECT_ID | BLOB_ID}",
		Short: "Remove all of a blob object's attributes",
		Args:  cli.Args(1, 1, wantObject), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			return a.withObject(ctx, args[0], true, func(s *session, object chain.ObjectID) error {
				if err := s.RemoveAttributes(ctx, object); err != nil {
					return err
				}
				return a.confirmChange("Removed the attributes of %s.", object)
			})
		}),
	}
}
