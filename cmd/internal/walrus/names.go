package walrus

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/codec"
)

// nameFlags say whether a store records the names and types of its files.
type nameFlags struct{ with, without bool }

func (f *nameFlags) register(flags *pflag.FlagSet) {
	flags.BoolVar(&f.with, "with-name", false, "record each file's name and type, for anyone to read (the default on a private network)")
	flags.BoolVar(&f.without, "no-name", false, "record no file's name or type (the default on Sui)")
}

func (f nameFlags) check() error {
	if f.with && f.without {
		return cli.Usagef("give --with-name or --no-name, not both")
	}
	return nil
}

// wanted reports whether to record names on that network. If --with-name cannot be met, the store fails.
func (f nameFlags) wanted(s *session) bool {
	_, embedded := s.Chain().(*local.Remote)
	return f.with || !f.without && embedded && s.state.CanHaveAttributes() == nil
}

// attributes returns what to record of the input at path. A pipe has no name worth recording.
func (f nameFlags) attributes(s *session, path string, in *input) []chain.Attribute {
	if info, err := os.Stat(path); !f.wanted(s) || path == stdinName || err != nil || !info.Mode().IsRegular() {
		return nil
	}
	return client.FileAttributes(path, in)
}

// review takes the outcome of a store that was to record attributes, and warns if the blob does not have that
// name. It returns the store's error, unless that is only about a name that nobody asked for.
func (f nameFlags) review(ctx context.Context, s *session, path string, wanted []chain.Attribute, result *client.StoreResult, err error) error {
	if errors.Is(err, client.ErrAttributesNotSet) && !f.with && ctx.Err() == nil {
		cli.Warnf("%s: %v", path, err)
		return nil
	}
	name := attributeValue(wanted, chain.NameAttribute)
	if err != nil || name == "" || result.Outcome == client.Registered || result.Outcome == client.ReusedStorage {
		return err
	}
	if result.Object.ID == (chain.ObjectID{}) {
		cli.Warnf("another account stores %s already, so its name is not recorded; --force makes an object that has it", path)
		return nil
	}
	objects, err := s.Objects(ctx, result.ID)
	var all map[chain.ObjectID][]chain.Attribute
	if err == nil {
		all, err = s.AttributesOf(ctx, objects)
	}
	if err != nil {
		cli.Warnf("cannot tell under which name %s is stored: %v", path, err)
	} else if !slices.ContainsFunc(objects, func(o chain.Blob) bool { return attributeValue(all[o.ID], chain.NameAttribute) == name }) {
		cli.Warnf("%s has the same bytes as %q, and the blob keeps that name; --force lists it under both, and `walrus set-blob-attribute` renames it",
			path, attributeValue(all[result.Object.ID], chain.NameAttribute))
	}
	return nil
}

// attributeValue returns the value of a key, or "".
func attributeValue(attributes []chain.Attribute, key string) string {
	if i := slices.IndexFunc(attributes, func(a chain.Attribute) bool { return a.Key == key }); i >= 0 {
		return attributes[i].Value
	}
	return ""
}

// attributeCell returns the value of a key for a table, cut short if it has more characters than most.
func attributeCell(attributes []chain.Attribute, key string, most int) string {
	switch value := []rune(attributeValue(attributes, key)); {
	case len(value) == 0:
		return "-"
	case len(value) > most:
		return string(value[:most-1]) + "…"
	default:
		return string(value)
	}
}

// listedObject is an element of list-blobs's JSON.
type listedObject struct {
	schema.BlobObject
	Attributes map[string]string `json:"attributes,omitempty"`
	// Folder is set for a manifest, and PackOf for a pack: it has the versions that list it.
	Folder *folderOutput  `json:"folder,omitempty"`
	PackOf []codec.BlobID `json:"packOf,omitempty"`
}

func listedObjects(objects []chain.Blob, attributes map[chain.ObjectID][]chain.Attribute) []listedObject {
	list := make([]listedObject, len(objects))
	for i, object := range objects {
		list[i] = listedObject{BlobObject: schema.NewBlobObject(object), Attributes: map[string]string{}}
		for _, a := range attributes[object.ID] {
			list[i].Attributes[a.Key] = a.Value
		}
	}
	return list
}
