package nodeapi

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	stdlog "log"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/walrusd/walrusd/chain"
)

const (
	// streamWindow is how much of a request's body HTTP/2 buffers before the node reads it.
	streamWindow = 256 << 10
	// requestMemory bounds what requests hold in this package. Slivers count against the Service's own limits.
	requestMemory, requestMemoryPerOrigin = 192 << 20, 144 << 20
	// baseMemory is what any request counts as.
	baseMemory = 16 << 10
	// A request that waits stallLimit for one step of its body, or of its reply, is dropped if others need its memory.
	stallLimit, step = 2 * time.Second, 64 << 10
	// smallTimeout is the time for a body that is no sliver.
	smallTimeout = 30 * time.Second
)

// ServerConfig is what a Server needs.
type ServerConfig struct {
	Service Service
	// Key is the node's BLS key.
	Key         chain.PublicKey
	Certificate func() *tls.Certificate
	// Closed, if set, reports whether the network is closed. Every request is then refused.
	Closed func() bool
	// Observe, if set, is told of each request's operation and error.
	Observe func(operation string, err error)
}

// Server answers the API.
type Server struct {
	ServerConfig
	shards int
	memory *quota
	http   *http.Server
	// stalls has, for each *request that waits for its caller, the time.Time since when.
	stalls sync.Map
	sweeps rate.Sometimes
	end    context.CancelFunc
	// running is locked for reading by each request, and for good by Close.
	running sync.RWMutex
}

// Serve answers on a TCP listener until Close. One port takes HTTP/1.1 and HTTP/2, with ALPN or without.
func Serve(tcp net.Listener, config ServerConfig) *Server {
	s := &Server{ServerConfig: config, shards: config.Service.State().Shards, memory: newQuota(requestMemory, requestMemoryPerOrigin)}
	s.sweeps.Interval = stallLimit / 20
	// Closing its connection does not end an HTTP/1.1 request whose body is unread.
	life, end := context.WithCancel(context.Background())
	s.end, s.http = end, &http.Server{
		BaseContext: func(net.Listener) context.Context { return life },
		Handler:     crossOrigin(s.unlessClosed(s.routes())), Protocols: new(http.Protocols), ErrorLog: stdlog.New(debugWriter{}, "", 0),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: requestTimeout, WriteTimeout: requestTimeout, IdleTimeout: time.Minute, MaxHeaderBytes: 32 << 10,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: 1000, MaxReadFrameSize: 64 << 10, MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: 3 << 20,
			WriteByteTimeout: time.Minute,
		},
	}
	s.http.Protocols.SetHTTP1(true)
	s.http.Protocols.SetUnencryptedHTTP2(true)
	secure := &tls.Config{
		NextProtos:     []string{"h2", "http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return config.Certificate(), nil },
	}
	go func() {
		if err := s.http.Serve(listener{tcp, secure, newQuota(maxConnections, connectionsPerOrigin)}); !errors.Is(err, http.ErrServerClosed) {
			log.Errorf("the node API has stopped: %v", err)
		}
	}()
	return s
}

// Close ends all connections, and returns when no request is at work.
func (s *Server) Close() {
	s.end()
	_ = s.http.Close() // it reports only on the listener
	s.running.Lock()
}

// debugWriter logs net/http's complaints, which are about callers unless a route has panicked.
type debugWriter struct{}

func (debugWriter) Write(p []byte) (int, error) {
	if text := string(p); strings.Contains(text, "panic serving") {
		log.Errorf("please report this: %s", text)
	} else {
		log.Debug(text)
	}
	return len(p), nil
}

func (s *Server) routes() http.Handler {
	const blob = "/v1/blobs/{id}"
	mux, patterns := http.NewServeMux(), []string{}
	add := func(pattern, operation string, route func(*request) error) {
		mux.Handle(pattern, s.handler(operation, route))
		patterns = append(patterns, pattern)
	}
	add("GET "+blob+"/metadata", "get_metadata", (*request).getMetadata)
	add("PUT "+blob+"/metadata", "put_metadata", (*request).putMetadata)
	add("GET "+blob+"/metadata/status", "metadata_status", (*request).metadataStatus)
	add("GET "+blob+"/slivers/{pair}/{type}", "get_sliver", (*request).getSliver)
	add("PUT "+blob+"/slivers/{pair}/{type}", "put_sliver", (*request).putSliver)
	add("GET "+blob+"/slivers/{pair}/{type}/status", "sliver_status", (*request).sliverStatus)
	add("GET "+blob+"/confirmation/permanent", "confirm", (*request).confirm)
	add("GET "+blob+"/confirmation/deletable/{object}", "confirm", (*request).confirm)
	add("GET "+blob+"/status", "status", (*request).status)
	add("GET "+blob+"/recoverySymbols", "recovery_symbols", (*request).recoverySymbols)
	add("GET "+blob+"/decodingSymbols", "decoding_symbols", (*request).decodingSymbols)
	add("POST "+blob+"/inconsistencyProof/{type}", "disprove", (*request).disprove)
	add("POST /v1/migrate/sync_shard", "sync_shard", (*request).syncShard)
	add("GET /v1/health", "health", (*request).health)
	mux.HandleFunc("GET /v1/api", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_, _ = fmt.Fprintf(w, "<!doctype html><title>walrusd</title><h1>The storage node API</h1><pre>%s</pre><p>docs/node-api.md in walrusd describes these routes.\n", strings.Join(patterns, "\n"))
	})
	return mux
}

// unlessClosed stands before all routes. Production's API has no way for a caller to prove an account.
func (s *Server) unlessClosed(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.Closed != nil && s.Closed() {
			writeError(w, fmt.Errorf("%w: %w, so this API is off. Use libp2p with an account for which an administrator has run `walrus allow ADDRESS`", errUnauthorized, chain.ErrNoAccess))
			return
		}
		next.ServeHTTP(w, r)
	})
}

// crossOrigin lets any page call the API, which has no credentials that a browser would add.
func crossOrigin(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		if header.Set("Access-Control-Allow-Origin", "*"); r.Method != http.MethodOptions {
			header.Set("X-Content-Type-Options", "nosniff")
			next.ServeHTTP(w, r)
			return
		}
		header.Set("Access-Control-Allow-Methods", "*")
		header.Set("Access-Control-Allow-Headers", "*")
		header.Set("Access-Control-Max-Age", "86400")
	})
}
