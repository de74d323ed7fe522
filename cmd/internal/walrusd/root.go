// Package walrusd is the walrusd command: flags, output and wiring around package node. Start with runNode
// (node.go). newRoot lists the subcommands, and daemon.go has what a node and a devnet share.
package walrusd

import (
	"cmp"
	"os"
	"path/filepath"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/deployment"
	"github.com/walrusd/walrusd/cmd/internal/serve"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/p2p"
)

var log = logging.Logger("walrus/daemon")

// Main runs the command line and exits.
func Main() {
	cli.Program = "walrusd"
	cli.Main(newRoot(), os.Args[1:])
}

func newRoot() *cobra.Command {
	var flags nodeFlags
	root := &cobra.Command{
		Use:   "walrusd",
		Short: "A Walrus storage node",
		Long: `Run a Walrus storage node, with an HTTP gateway and a status page.

In an empty data directory it founds a private network, joins one with --join, or
follows Sui with --sui. After that it resumes. Each flag is also a variable
(--data-dir is WALRUS_DATA_DIR) and a key of the --config file.`,
		Example: `  walrusd --peer-key key.pem
  walrusd --peer-key key.pem --capacity 2TB --join /ip4/192.0.2.1/tcp/31416/p2p/PEER_ID
  walrusd devnet --nodes 7`,
		RunE: func(command *cobra.Command, _ []string) error { return runNode(command.Context(), &flags) },
	}
	flags.register(root.Flags())
	root.AddCommand(newDevnet(), newDoctor(), newSalvage(), newFree(), newRegister(), newStake(), newSetAddress())
	return cli.Daemon(root)
}

// daemonFlags are those that a node and a devnet share.
type daemonFlags struct {
	set      *pflag.FlagSet
	dataDir  string
	logLevel string
	gateway  serve.Flags

	shards         int
	epochDuration  units.Duration
	maxEpochsAhead uint32

	capacity, reserve units.Size
	scrubRate         units.Rate
}

func (f *daemonFlags) register(flags *pflag.FlagSet, defaultDir string) {
	f.set, flags.SortFlags = flags, false
	f.epochDuration, f.scrubRate = units.Duration(24*time.Hour), node.DefaultScrubRate
	settings.PathVar(flags, &f.dataDir, "data-dir", "keep all data in `DIR` (default: "+defaultDir+" in the user's data directory)")
	settings.AddConfigFlag(flags)
	flags.IntVar(&f.shards, "shards", 1000, "when founding: the network has `N` shards")
	flags.Var(&f.epochDuration, "epoch-duration", "when founding: how long an epoch lasts")
	flags.Uint32Var(&f.maxEpochsAhead, "max-epochs-ahead", 53, "when founding: blobs are stored for at most `N` epochs at a time")
	flags.Var(&f.capacity, "capacity", "store at most this much, as in 500GB or 1.5TiB (default: no limit)")
	flags.Var(&f.reserve, "reserve", "leave this much disk space free (default: 5%, at most 1 GiB)")
	flags.Var(&f.scrubRate, "scrub-rate", "check stored data in the background this fast, or off")
	f.gateway.Register(flags)
	flags.StringVar(&f.logLevel, "log-level", "", "log at this `LEVEL`: debug, info, warn or error, or as in walrus/node=debug (default warn)")
}

// load fills the flags from variables and the config file, starts logging, and returns the data directory.
func (f *daemonFlags) load(defaultDir func() (datadir.Dir, error)) (datadir.Dir, error) {
	if err := settings.Apply(f.set); err != nil {
		return "", cli.Usagef("%w", err)
	}
	if err := p2p.SetupLogging(f.logLevel); err != nil {
		return "", cli.Usagef("%w", err)
	}
	switch {
	case f.shards < codec.MinShards:
		return "", cli.Usagef("--shards must be at least %d", codec.MinShards)
	case f.maxEpochsAhead < 1:
		return "", cli.Usagef("--max-epochs-ahead must be at least 1")
	case f.capacity > 0 && f.capacity < 1<<20:
		return "", cli.Usagef("a --capacity of %s holds nothing; give a unit, as in 500GB", &f.capacity)
	case f.dataDir != "":
		dir, err := filepath.Abs(f.dataDir)
		return datadir.Dir(dir), err
	case f.set.Changed("data-dir"):
		return "", cli.Usagef("--data-dir is empty")
	}
	return defaultDir()
}

func (f *daemonFlags) genesis() local.Genesis {
	return local.Genesis{Shards: f.shards, EpochDuration: time.Duration(f.epochDuration), MaxEpochsAhead: f.maxEpochsAhead}
}

func (f *daemonFlags) configureStorage(config *node.Config) {
	config.Capacity, config.ScrubRate = int64(f.capacity), zeroIsOff(int64(f.scrubRate))
	if f.set.Changed("reserve") {
		config.Reserve = zeroIsOff(int64(f.reserve))
	}
}

// zeroIsOff turns a flag's 0, which means off, into the -1 of a config field in which 0 means the default.
func zeroIsOff(n int64) int64 { return cmp.Or(n, -1) }

// nodeFlags are those of one node.
type nodeFlags struct {
	daemonFlags
	keyFile, walletFile string
	name                string
	join                []string
	newNetwork          foundingConsent
	acceptTakeover      string

	blsKeyFile string
	sui        deployment.Flags
	// deployment is set by config, for a node on Sui.
	deployment *deployment.Settings

	listen, announce, trustedProxies    []string
	api                                 node.APIConfig
	portMap                             bool
	relayRate, uploadRate, downloadRate units.Rate
}

func (f *nodeFlags) register(flags *pflag.FlagSet) {
	f.relayRate = p2p.DefaultRelayRate
	settings.PathVar(flags, &f.keyFile, "peer-key", "the node's private key; a missing `FILE` is created (default: key.pem in the data directory)")
	settings.PeersVar(flags, &f.join, "join", "follow the private network of the node at `MULTIADDR` (repeatable), or of a token from \"walrus invite\"")
	flags.StringVar(&f.acceptTakeover, "accept-takeover", "", "agree that the node `PEER_ID` takes the ledger over from voters that are gone; see \"walrus take-over --help\"")
	flags.VarPF(&f.newNetwork, "new-network", "", "in an empty data directory, found a network even if the key has served another; it counts once").NoOptDefVal = "true"
	flags.StringVar(&f.name, "name", "", "a `NAME` for other operators to see")
	f.daemonFlags.register(flags, "walrusd")
	settings.PathVar(flags, &f.walletFile, "wallet", "the node's account key is in `FILE` (default: derived from the peer key)")
	settings.PathVar(flags, &f.blsKeyFile, "bls-key", "the node's BLS key is in `FILE` (default: derived from the peer key)")
	f.sui.Register(flags)
	flags.StringSliceVar(&f.listen, "listen", nil, "listen for peers on `MULTIADDR` (repeatable; default: TCP and QUIC on port 31416)")
	flags.StringSliceVar(&f.announce, "announce", nil, "tell peers of `MULTIADDR` first, such as a DNS name (repeatable)")
	flags.StringSliceVar(&f.trustedProxies, "trusted-proxy", nil, "believe X-Forwarded-For on WebSockets from this `IP` address or CIDR range (repeatable)")
	flags.StringVar(&f.api.Listen, "node-api", "", "also serve production's HTTPS node API on `HOST:PORT`, as in 0.0.0.0:9185 (default: off)")
	flags.StringSliceVar(&f.api.Hosts, "node-api-host", nil, "put this host `NAME` or IP address into its self-signed certificate (repeatable)")
	settings.PathVar(flags, &f.api.CertificateFile, "node-api-cert", "or use the PEM chain in `FILE`, which is read again when it changes")
	flags.BoolVar(&f.portMap, "port-map", true, "on a node that joins or follows Sui, ask the router to forward its port; --port-map=false turns this off")
	flags.Var(&f.relayRate, "relay-rate", "relay for members behind NAT at most this fast, or off")
	flags.Var(&f.uploadRate, "max-upload-rate", "send to peers at most this fast, as in 5MB/s (default: no limit)")
	flags.Var(&f.downloadRate, "max-download-rate", "receive from peers at most this fast (default: no limit)")
}
