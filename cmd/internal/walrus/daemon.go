package walrus

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/serve"
)

// gatewayHeap is heapLimit for a process that works on many blobs at once.
const gatewayHeap = 256 << 20

func (a *app) daemonCommand() *cobra.Command {
	return a.gatewayCommand(anyAccount, &cobra.Command{
		Use:   "daemon",
		Short: "Run the HTTP gateway without a storage node",
		Long: `Run the HTTP gateway without a storage node. It stores with this account. Each flag
is also a variable (--token is WALRUS_TOKEN) and a key of the --config file.`,
	})
}

func (a *app) publisherCommand() *cobra.Command {
	return a.gatewayCommand(anyAccount, &cobra.Command{
		Use: "publisher", Short: "Run that gateway, under Walrus's name for one that stores",
		Long: `Run the HTTP gateway without a storage node, as daemon does. Unlike Walrus's publisher
it also reads, and other machines can store only with --token-file or --jwt-decode-secret.`,
	})
}

func (a *app) aggregatorCommand() *cobra.Command {
	return a.gatewayCommand(noAccount, &cobra.Command{Use: "aggregator", Short: "Run an HTTP gateway that only reads"})
}

func (a *app) gatewayCommand(need accountNeed, command *cobra.Command) *cobra.Command {
	var flags daemonFlags
	flags.register(command, need)
	command.Args, command.ValidArgsFunction = flags.takeArgs, cobra.NoFileCompletions
	command.RunE = run(func(ctx context.Context, _ []string) error { return cli.UnlessStopped(ctx, a.serve(ctx, &flags, need)) })
	return command
}

func (a *app) serve(ctx context.Context, flags *daemonFlags, need accountNeed) error {
	cli.LimitMemory(gatewayHeap)
	config, reloader, err := flags.Config()
	if err != nil {
		return err
	}
	if path, err := datadir.BlockedPath(); err == nil { // a user without a home has no place for it
		reloader.Remember(path, &config)
	}
	flags.warnOfIgnored()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	metrics, others := serve.NewRegistry(), http.NewServeMux()
	others.Handle("GET /{$}", http.RedirectHandler("/v1/api", http.StatusFound))
	others.Handle(metricsRoute, metricsHandler(metrics, flags.metricsAddress))
	var connected atomic.Pointer[client.Client]
	config.Client, config.TempDir, config.Fallback, config.Metrics = reloader.Client(connected.Load), tempDir(), others, metrics
	config.ReadOnly, config.BurnAfterStore = need == noAccount, flags.burn
	_, onSui, _ := a.locate(noAccount) // connect reports the error
	config.AlwaysOpen = onSui != nil
	handler, err := gateway.New(config)
	if err != nil {
		return err
	}
	metricsURL, stopMetrics, err := serveMetricsApart(handler, flags.metricsAddress, fail)
	if err != nil {
		return err
	}
	defer stopMetrics()
	listener, err := serve.Listen(flags.ListenAddress())
	if err != nil {
		return err
	}
	stop := serve.Start(listener, handler, fail)
	defer stop()

	s, err := a.connect(ctx, need, client.Options{TempDir: config.TempDir, Memory: gateway.ClientMemory})
	if err != nil {
		return err
	}
	defer s.Close()
	connected.Store(s.Client)
	stopReloading, err := reloader.Start(ctx, s.Client)
	if err != nil {
		return err
	}
	defer stopReloading()
	fmt.Printf("Serving network %s at %s\n", s.state.Network, serve.URL(listener))
	if metricsURL != "" {
		fmt.Printf("Metrics are at %s\n", metricsURL)
	}
	if flags.burn && onSui == nil {
		cli.Warnf("ignoring --burn-after-store: it is for Sui, and on a private network the account keeps its objects")
	}
	if s.account != nil {
		fmt.Printf("Blobs are stored with account %s\n", s.account.Address())
		if !serve.Address(listener).Addr().IsLoopback() && config.Token == "" && config.JWT == nil && !s.state.Closed {
			cli.Warnf("other machines can read, but not write; --token-file or --jwt-decode-secret lets them")
		}
	}
	fmt.Println("Ready.")
	<-ctx.Done()
	stop()
	return context.Cause(ctx)
}
