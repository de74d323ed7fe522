package settings

import (
	"strings"

	"github.com/spf13/pflag"
)

// PeersVar adds a repeatable flag for addresses, or an invitation's token. A plain string slice would end a
// pasted token at its first line break, and would refuse one in quotation marks with an error that shows it.
func PeersVar(flags *pflag.FlagSet, peers *[]string, name, usage string) {
	flags.StringSliceVar(peers, name, nil, usage)
	f := flags.Lookup(name)
	f.Value, f.DefValue = peersValue{f.Value, f.Value.(pflag.SliceValue)}, ""
}

type peersValue struct {
	pflag.Value
	pflag.SliceValue
}

func (v peersValue) Set(text string) error {
	return v.Value.Set(strings.Join(strings.Fields(strings.ReplaceAll(text, `"`, "")), ","))
}
