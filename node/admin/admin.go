// Package admin shows a node over HTTP: its health, its metrics, and a status
// page. Nothing here changes the node.
//
// Start with New. To add a route, register it on the mux there, and describe it in docs/http.md; the gateway
// hands this package every path that is not its own. A new gauge is one line in newCollector.
package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/protocols"
)

const maxScrapes = 4

// Config says which node to show. It holds functions, such as the methods of a
// node.Node, so that the pages can be up before the node is.
type Config struct {
	// Sui says that the node follows Sui, which changes the page's advice.
	Sui    bool
	Health func() protocols.Health
	// Client returns nil until the node has read the chain.
	Client func() *client.Client
	// Metrics is served, and gets gauges of the node's health.
	Metrics *prometheus.Registry
}

// New returns the handler of /, /v1/health and /metrics. The page's files and uploads
// need a gateway on the same origin, with ManageAccount and PagePaths.
func New(config Config) (http.Handler, error) {
	if config.Health == nil || config.Client == nil || config.Metrics == nil {
		return nil, errors.New("the admin pages need a node's health, its client and a metrics registry")
	}
	if err := config.Metrics.Register(newCollector(config)); err != nil {
		return nil, fmt.Errorf("register the node's gauges: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(config.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.HandleFunc("GET /v1/health", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, config.Health()) })
	members := new(healthCache)
	mux.HandleFunc("GET /page/overview", func(w http.ResponseWriter, r *http.Request) {
		writeJSON(w, newOverview(r.Context(), config, members))
	})
	mux.HandleFunc("GET /{$}", servePage)
	mux.HandleFunc("GET /page/{file}", servePageFile)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	}), nil
}

func writeJSON[T protocols.Health | overview](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // fails only if the caller has hung up
}
