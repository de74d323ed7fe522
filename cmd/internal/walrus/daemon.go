package walrus

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/serve"
	"github.com/walrusd/walrusd/cmd/internal/settings"
)

// gatewayHeap is heapLimit for a process that works on many blobs at once.
const gatewayHeap = 256 << 20

func (a *app) daemonCommand() *cobra.Command {
	return a.gatewayCommand(anyAccount, &cobra.Command{
		Use:     "daemon",
		Aliases: []string{"publisher"},
		Short:   "Run the HTTP gateway without a storage node",
		Long: `Run the HTTP gateway without a storage node. It stores with this account. Each flag
is also a variable (--token is WALRUS_TOKEN) and a key of the --config file.`,
	})
}

func (a *app) aggregatorCommand() *cobra.Command {
	return a.gatewayCommand(noAccount, &cobra.Command{Use: "aggregator", Short: "Run an HTTP gateway that only reads"})
}

func (a *app) gatewayCommand(need accountNeed, command *cobra.Command) *cobra.Command {
	var flags serve.Flags
	flags.Register(command.Flags())
	settings.AddConfigFlag(command.Flags())
	alias(command, map[string]string{"bind-address": "http"})
	command.Args, command.ValidArgsFunction = cli.Args(0, 0, ""), cobra.NoFileCompletions
	command.RunE = run(func(ctx context.Context, _ []string) error { return cli.UnlessStopped(ctx, a.serve(ctx, &flags, need)) })
	return command
}

func (a *app) serve(ctx context.Context, flags *serve.Flags, need accountNeed) error {
	cli.LimitMemory(gatewayHeap)
	config, err := flags.Config()
	if err != nil {
		return err
	}
	var connected atomic.Pointer[client.Client]
	metrics, others := serve.NewRegistry(), http.NewServeMux()
	others.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	others.Handle("GET /{$}", http.RedirectHandler("/v1/api", http.StatusFound))
	config.Client, config.TempDir, config.ReadOnly, config.Fallback, config.Metrics = connected.Load, tempDir(), need == noAccount, others, metrics
	_, onSui, _ := a.locate(noAccount) // connect reports the error
	config.AlwaysOpen = onSui != nil
	handler, err := gateway.New(config)
	if err != nil {
		return err
	}
	listener, err := serve.Listen(flags.Address)
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	stop := serve.Start(listener, handler, fail)
	defer stop()

	s, err := a.connect(ctx, need, client.Options{TempDir: config.TempDir, Memory: gateway.ClientMemory})
	if err != nil {
		return err
	}
	defer s.Close()
	connected.Store(s.Client)
	fmt.Printf("Serving network %s at %s\n", s.state.Network, serve.URL(listener))
	if s.account != nil {
		fmt.Printf("Blobs are stored with account %s\n", s.account.Address())
		if !serve.Address(listener).Addr().IsLoopback() && config.Token == "" && !s.state.Closed {
			cli.Warnf("other machines can read, but not write; --token-file lets them")
		}
	}
	fmt.Println("Ready.")
	<-ctx.Done()
	stop()
	return context.Cause(ctx)
}
