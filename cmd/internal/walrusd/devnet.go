package walrusd

import (
	"context"
	"errors"
	"fmt"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/serve"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/devnet"
)

// devnetMemory is what each further node adds to the soft memory limit.
const devnetMemory = 128 << 20

func newDevnet() *cobra.Command {
	var flags daemonFlags
	var nodes int
	command := &cobra.Command{
		Use:   "devnet",
		Short: "Run a whole network on this machine",
		Long: `Run a network of equal nodes on loopback, with one gateway. Each node has its own
key, store and sockets. Started again, it resumes with all its blobs.`,
		Args: cli.Args(0, 0, ""),
		RunE: func(command *cobra.Command, _ []string) error { return runDevnet(command.Context(), &flags, &nodes) },
	}
	command.Flags().IntVar(&nodes, "nodes", 0, "run `N` nodes (default: those of the data directory, or 4)")
	flags.register(command.Flags(), "walrusd-devnet")
	return cli.Daemon(command)
}

func runDevnet(signalCtx context.Context, flags *daemonFlags, nodes *int) (err error) {
	dir, err := flags.loadToWrite(datadir.DefaultDevnet)
	switch {
	case err != nil:
		return err
	case flags.set.Changed("nodes") && *nodes < 1:
		return cli.Usagef("--nodes must be at least 1")
	case holdsNode(dir):
		return fmt.Errorf("%s holds a node, not a devnet; choose another --data-dir", dir)
	}
	d, err := openDaemon(flags, dir)
	if err != nil {
		return err
	}
	defer d.close()
	ctx, err := d.serveHTTP(signalCtx)
	if err != nil {
		return err
	}

	var given []ma.Multiaddr
	network, err := devnet.Start(ctx, devnet.Config{
		Dir: string(dir), Nodes: *nodes, Shards: flags.shards, EpochDuration: time.Duration(flags.epochDuration),
		Configure: func(index int, config *node.Config) {
			flags.configureStorage(config)
			config.Blocklist = d.gateway.Blocklist
			if index == 0 {
				_ = d.identify(config.Key) // starting the node reports a bad key
				given = config.P2P.Listen
				config.P2P.Listen, config.Metrics = listenAddrs(given, d.past.Ports), d.metrics
				config.Genesis.MaxEpochsAhead = flags.maxEpochsAhead
			}
		},
	})
	if err != nil {
		return cli.UnlessStopped(signalCtx, err)
	}
	defer func() {
		d.stopHTTP()
		err = errors.Join(cli.UnlessStopped(signalCtx, err), network.Close())
	}()
	cli.LimitMemory(nodeMemory + int64(network.Len()-1)*devnetMemory)
	founder := network.Node(0)
	d.rememberPorts(given, founder.Host())
	d.publish(founder)
	members := make([]serve.Node, network.Len())
	for i := range members {
		members[i] = network.Node(i)
	}
	stopReloading, err := d.reload.Start(ctx, founder.Client(), members...)
	if err != nil {
		return err
	}
	defer stopReloading()
	state, err := founder.Client().Chain().State(ctx)
	if err != nil {
		return err
	}
	d.warnOfFoundingFlags(state)
	verb := "Resumed"
	if founder.Founded() {
		verb = "Founded"
	}
	fmt.Print(d.welcome(fmt.Sprintf("%s a devnet of %s", verb, units.Count(network.Len(), "node")), founder, state), d.thingsToTry(state), ready)
	<-ctx.Done()
	return context.Cause(ctx)
}
