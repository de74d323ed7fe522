// Package walrus is the walrus command: flags and output around package client. Start with newRoot, which lists
// the subcommands. connect.go chooses the network and the account, and output.go prints results.
package walrus

import (
	"context"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	_ "github.com/walrusd/walrusd/cmd/internal/coldstart" // most commands end before they need a collection
	"github.com/walrusd/walrusd/cmd/internal/deployment"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/p2p"
)

// heapLimit is the soft limit of the Go heap. The codec's large tables are mapped outside of the heap.
const heapLimit = 112 << 20

// codecMemory is what one blob may hold before it turns to temporary files.
const codecMemory = 384 << 20

// Main runs the command line and exits.
func Main() {
	root := newRoot()
	cli.Main(root, shieldIDs(root, spreadPatchIDs(joinOptionalValue(os.Args[1:]))))
}

// app holds the flags that every command has.
type app struct {
	dataDir    string
	peers      []string
	walletFile string
	json       bool
	logLevel   string
	sui        deployment.ClientFlags
	// ignoreSui is set when --peer on the command line overrules variables for Sui.
	ignoreSui bool
	// givenWallet is that of walletFile once it has been read, which a pipe can be only once.
	givenWallet *chain.Wallet
}

func newRoot() *cobra.Command {
	a := new(app)
	root := &cobra.Command{
		Use:   "walrus",
		Short: "Store and read blobs on a Walrus network",
		Long: `Store and read blobs on a network of walrusd nodes.

With none of --data-dir, --peer, --sui, --config and --context, it uses the network
and the account of the walrusd that runs on this machine.`,
		Example: `  walrus store --recursive photos
  walrus store photo.jpg
  walrus read BLOB_ID --out photo.jpg
  walrus --peer /ip4/192.0.2.1/tcp/31416/p2p/PEER_ID info`,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	flags := root.PersistentFlags()
	settings.PathVar(flags, &a.dataDir, "data-dir", "use the network and account of the walrusd that runs in `DIR`")
	settings.PeersVar(flags, &a.peers, "peer", "use the network of the node at `MULTIADDR` (repeatable), or of a token from \"walrus invite --writer\"")
	settings.PathVar(flags, &a.walletFile, "wallet", "use the account whose wallet, Sui client.yaml or node key is in `FILE`")
	a.sui.Register(flags)
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	flags.StringVar(&a.logLevel, "log-level", "", "log at this `LEVEL`: debug, info, warn or error (default warn)")
	acceptIgnored(flags, "trace-cli", "no traces are exported; --log-level debug shows what a command does")

	cobra.EnableCommandSorting = false
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, command := range commands {
			command.GroupID, command.PreRunE = title, a.prepare
			a.explainOwners(command)
			root.AddCommand(command)
		}
	}
	group("Blobs:", a.storeCommand(), a.readCommand(), a.lsCommand(), a.identityCommand(), a.blobIDCommand(), a.convertCommand(), a.statusCommand(), a.listCommand(), a.keepCommand(), a.extendCommand(), a.deleteCommand())
	group("Quilts, which hold many small files in one blob:", a.storeQuiltCommand(), a.readQuiltCommand(), a.listPatchesCommand())
	group("Attributes:", a.attributeCommands()...)
	group("On Sui:", a.shareCommand(), a.fundSharedCommand(), a.burnCommand(), a.getWALCommand())
	group("The network:", a.infoCommand(), a.healthCommand(), a.addressCommand(), cli.Daemon(a.daemonCommand()), cli.Daemon(a.publisherCommand()), cli.Daemon(a.aggregatorCommand()))
	group("For the founder of a private network, and other administrators:", a.inviteCommand(), a.accessCommand(), a.admitCommand(), a.retireCommand(), a.allowCommand(), a.revokeCommand(), a.advanceCommand(), a.upgradeCommand(),
		a.administratorsCommand(), a.takeOverCommand())
	root.AddCommand(jsonCommand())
	unshieldArgs(root)
	return root
}

func (a *app) prepare(command *cobra.Command, _ []string) (err error) {
	flags := command.Flags()
	hasDir, hasPeer := flags.Changed("data-dir"), flags.Changed("peer")
	hasSui := a.sui.Given()
	switch {
	case hasSui && hasPeer:
		return cli.Usagef("give --sui or --peer, not both: --peer is for private networks")
	case hasDir && hasPeer:
		return cli.Usagef("give --data-dir or --peer, not both; to use a node's account with --peer, give its key with --wallet")
	case hasDir && a.dataDir == "", hasPeer && len(a.peers) == 0, flags.Changed("wallet") && a.walletFile == "":
		return cli.Usagef("--data-dir, --peer and --wallet cannot be empty")
	}
	if flags.Lookup("config") != command.Root().PersistentFlags().Lookup("config") { // a daemon has its own
		err = settings.ApplyUnless(flags, a.sui.ClaimConfig)
	} else {
		err = settings.FromEnvironment(flags, append([]string{"data-dir", "peer", "wallet", "log-level"}, deployment.FlagNames...)...)
	}
	if err != nil {
		return cli.Usagef("%w", err)
	}
	if configured, err := a.sui.LoadConfig(a.walletFile); configured && (hasDir || hasPeer) {
		return cli.Usagef("--config or --context names a deployment on Sui, so drop --data-dir and --peer")
	} else if err != nil {
		return err
	}
	if a.ignoreSui = hasPeer; hasDir || hasSui {
		a.peers = nil // the command line wins over WALRUS_PEER
	}
	cli.LimitMemory(heapLimit)
	return p2p.SetupLogging(a.logLevel)
}

// run adapts a command's body to cobra.
func run(body func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error { return body(command.Context(), args) }
}

// alias makes other names stand for a command's flags.
func alias(command *cobra.Command, names map[string]string) {
	command.Flags().SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		if meant, ok := names[name]; ok {
			name = meant
		}
		return pflag.NormalizedName(name)
	})
}
