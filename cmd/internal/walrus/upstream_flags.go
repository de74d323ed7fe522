package walrus

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/cmd/internal/cli"
)

const childUploadsFlag = "--child-process-uploads"

// acceptIgnored adds a hidden flag of Walrus's CLI that means nothing here. Giving it prints a warning with why.
func acceptIgnored(flags *pflag.FlagSet, name, why string) *pflag.Flag {
	flags.Var(&ignoredValue{name: name, why: why}, name, "")
	flag := flags.Lookup(name)
	flag.Hidden = true
	return flag
}

type ignoredValue struct{ name, why string }

func (v *ignoredValue) Set(string) error {
	cli.Warnf("ignoring --%s: %s", v.name, v.why)
	return nil
}

func (*ignoredValue) String() string { return "" }
func (*ignoredValue) Type() string   { return "string" }

// joinOptionalValue joins childUploadsFlag to a true or false after it, which pflag would take for a file to store.
func joinOptionalValue(args []string) []string {
	i := slices.Index(args, childUploadsFlag)
	if i < 0 || i+1 == len(args) || args[i+1] != "true" && args[i+1] != "false" || slices.Contains(args[:i], "--") {
		return args
	}
	return slices.Concat(args[:i], []string{args[i] + "=" + args[i+1]}, args[i+2:])
}

// acceptEncodingType adds the hidden --encoding-type, which has one value.
func acceptEncodingType(flags *pflag.FlagSet) {
	flags.Func("encoding-type", "", func(text string) error {
		if !strings.EqualFold(text, schema.EncodingType) {
			return fmt.Errorf("the only encoding is %s", schema.EncodingType)
		}
		return nil
	})
	flags.Lookup("encoding-type").Hidden = true
}

// nodeOrder is --sort-by and --desc.
type nodeOrder struct {
	by         string
	descending bool
}

// register adds the flags. more are the keys beside id, name and url.
func (o *nodeOrder) register(flags *pflag.FlagSet, more ...string) {
	keys := append(more, "name", "id", "url")
	flags.Func("sort-by", "list the nodes by this `KEY`: "+strings.Join(keys, ", "), func(key string) error {
		if o.by = key; !slices.Contains(keys, key) {
			return fmt.Errorf("expected one of %s", strings.Join(keys, ", "))
		}
		return nil
	})
	flags.BoolVar(&o.descending, "desc", false, "list them in reverse")
}

// key returns what a member sorts by.
func (o nodeOrder) key(m chain.Member) string {
	switch o.by {
	case "id":
		return m.ID.String()
	case "url":
		return strings.ToLower(addressOf(m))
	case "name":
		return strings.ToLower(m.Name)
	}
	return ""
}

// sortNodes returns nodes in the order asked for. Those with equal keys stay in the order that they have.
func sortNodes[N any](o nodeOrder, nodes []N, key func(N) string) []N {
	nodes = slices.SortedStableFunc(slices.Values(nodes), func(a, b N) int { return cmp.Compare(key(a), key(b)) })
	if o.descending {
		slices.Reverse(nodes)
	}
	return nodes
}
