// Package admin shows a node over HTTP: its health, its metrics, and a status
// page. Nothing here changes the node.
//
// Start with New. To add a route, register it on the mux there, and describe it in docs/http.md; the gateway
// hands this package every path that is not its own. A new gauge is one line in newCollector.
package admin

import (
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/protocols"
)

//go:embed page
var page embed.FS

// pagePolicy lets the page reach nothing but this server, and run no script but its own.
const pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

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

// New returns the handler of /, /v1/health and /metrics. The page's drop zone
// needs a gateway on the same origin.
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
	for path, file := range map[string]struct{ name, kind string }{
		"/{$}":             {"index.html", "text/html; charset=utf-8"},
		"/page/status.css": {"status.css", "text/css; charset=utf-8"},
		"/page/status.js":  {"status.js", "text/javascript; charset=utf-8"},
		"/page/icon.svg":   {"icon.svg", "image/svg+xml"},
	} {
		content, err := page.ReadFile("page/" + file.name)
		if err != nil {
			return nil, err
		}
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", file.kind)
			_, _ = w.Write(content)
		})
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", pagePolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	}), nil
}

func writeJSON[T protocols.Health | overview](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // fails only if the caller has hung up
}
