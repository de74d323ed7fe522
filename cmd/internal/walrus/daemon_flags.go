package walrus

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/serve"
	"github.com/walrusd/walrusd/cmd/internal/settings"
)

// ignoredFlags tune Walrus's own daemons. They are accepted so that its start scripts run, and each group has its reason.
var ignoredFlags = []struct {
	names []string
	why   string
}{
	{
		[]string{"sub-wallets-dir", "n-clients", "refill-interval", "gas-refill-amount", "wal-refill-amount", "sub-wallets-min-balance"},
		"there are no sub-wallets, and one account makes every store; existing sub-wallets are left as they are, with their funds",
	},
	{
		[]string{
			"publisher-max-buffer-size", "publisher-max-concurrent-requests", "max-buffer-size", "max-concurrent-requests",
			"aggregator-max-buffer-size", "aggregator-max-concurrent-requests",
		},
		"requests are admitted by the memory that they need",
	},
	{[]string{"jwt-cache-refresh-interval"}, "expired JWTs are forgotten when room is needed"},
	{[]string{"keep"}, "objects stay with the account anyway; a store with ?keep=true makes a blob that never expires"},
}

// daemonFlags are those of a gateway without a node.
type daemonFlags struct {
	serve.Flags
	set            *pflag.FlagSet
	metricsAddress string
	burn           bool
}

func (f *daemonFlags) register(command *cobra.Command, need accountNeed) {
	f.set = command.Flags()
	f.Register(f.set)
	settings.AddConfigFlag(f.set)
	f.set.StringVarP(&f.metricsAddress, "metrics-address", "a", "", "serve /metrics on `HOST:PORT`, and not on --http")
	if need != noAccount {
		f.set.BoolVar(&f.burn, "burn-after-store", false, "on Sui, burn each new blob object that is not sent on; its blob then cannot be extended or deleted")
	}
	for _, group := range ignoredFlags {
		for _, name := range group.names {
			if name == "keep" {
				f.set.Bool(name, false, "")
			} else {
				f.set.String(name, "", "")
			}
			f.set.Lookup(name).Hidden = true
		}
	}
	alias(command, map[string]string{"bind-address": "http"})
}

// takeArgs takes the arguments as further --allowed-headers, which Walrus separates by spaces.
func (f *daemonFlags) takeArgs(command *cobra.Command, args []string) error {
	if !f.set.Changed("allowed-headers") {
		return cli.Args(0, 0, "")(command, args)
	}
	for _, name := range args {
		if err := f.set.Set("allowed-headers", name); err != nil {
			return cli.Usagef("--allowed-headers: %v", err)
		}
	}
	return nil
}

func (f *daemonFlags) warnOfIgnored() {
	for _, group := range ignoredFlags {
		var given []string
		for _, name := range group.names {
			if f.set.Changed(name) {
				given = append(given, "--"+name)
			}
		}
		if len(given) > 0 {
			cli.Warnf("ignoring %s: %s", strings.Join(given, ", "), group.why)
		}
	}
}
