package walrus

import (
	"context"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/walrusd/walrusd/cmd/internal/serve"
)

const metricsRoute = "GET /metrics"

// cameToMetricsAddress is a key in the context of a request that did.
type cameToMetricsAddress struct{}

// metricsHandler is for the gateway's fallback. If the metrics have an address of their own, it answers only there.
func metricsHandler(metrics prometheus.Gatherer, address string) http.Handler {
	handler := promhttp.HandlerFor(metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if address != "" && r.Context().Value(cameToMetricsAddress{}) == nil {
			http.NotFound(w, r)
			return
		}
		handler.ServeHTTP(w, r)
	})
}

// serveMetricsApart serves /metrics on address, unless that is empty, and returns the URL. The requests go through
// the gateway, so that a closed network guards this port too.
func serveMetricsApart(gateway http.Handler, address string, failed func(error)) (url string, stop func(), err error) {
	if address == "" {
		return "", func() {}, nil
	}
	listener, err := serve.ListenFor("--metrics-address", address)
	if err != nil {
		return "", nil, err
	}
	own := http.NewServeMux()
	own.HandleFunc(metricsRoute, func(w http.ResponseWriter, r *http.Request) {
		gateway.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), cameToMetricsAddress{}, true)))
	})
	return serve.URL(listener) + "/metrics", serve.Start(listener, own, failed), nil
}
