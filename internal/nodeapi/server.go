package nodeapi

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// streamWindow is how much of a request's body HTTP/2 buffers before the node reads it.
	streamWindow = 256 << 10
	// requestMemory bounds what requests hold in this package. Slivers count against the Service's own limits.
	requestMemory, requestMemoryPerOrigin = 192 << 20, 144 << 20
	// baseMemory is what any request counts as.
	baseMemory = 16 << 10
	// smallTimeout is the time for a body that is no sliver.
	smallTimeout = 30 * time.Second
)

// ServerConfig is what a Server needs.
type ServerConfig struct {
	Service Service
	// Key is the node's BLS key.
	Key         chain.PublicKey
	Certificate func() *tls.Certificate
	// Observe, if set, is told of each request's operation and error.
	Observe func(operation string, err error)
}

// Server answers the API.
type Server struct {
	ServerConfig
	shards int
	memory *quota
	http   *http.Server
	// running is locked for reading by each request, and for good by Close.
	running sync.RWMutex
}

// Serve answers on a TCP listener until Close. One port takes HTTP/1.1 and HTTP/2, with ALPN or without.
func Serve(tcp net.Listener, config ServerConfig) *Server {
	s := &Server{ServerConfig: config, shards: config.Service.State().Shards, memory: newQuota(requestMemory, requestMemoryPerOrigin)}
	s.http = &http.Server{
		Handler: crossOrigin(s.routes()), Protocols: new(http.Protocols), ErrorLog: stdlog.New(debugWriter{}, "", 0),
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

// request is one call to a route.
type request struct {
	*Server
	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	origin netip.Prefix
	caller protocols.Caller
	// id and query are parsed already. id is zero on a route that names no blob.
	id    codec.BlobID
	query url.Values
	// held has the releases of the memory that the request has reserved.
	held []func()
	// replying says that a reply has begun, so no error can be sent.
	replying bool
}

func (s *Server) handler(operation string, route func(*request) error) http.Handler {
	operation = "https_" + operation
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !s.running.TryRLock() {
			writeError(w, fmt.Errorf("%w: the node is stopping", errUnavailable))
			return
		}
		defer s.running.RUnlock()
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		q := &request{Server: s, w: w, r: r, ctx: ctx, origin: originOf(r.RemoteAddr)}
		defer func() {
			for _, release := range q.held {
				release()
			}
		}()
		// The deadlines must not be touched once the handler has returned, and Drop can come that late.
		var once sync.Once
		defer once.Do(func() {})
		q.caller = protocols.Caller{Peer: peer.ID(q.origin.String()), Arrived: time.Now(), Drop: func() {
			once.Do(func() {
				cancel()
				control := http.NewResponseController(w)
				_ = errors.Join(control.SetReadDeadline(time.Now()), control.SetWriteDeadline(time.Now()))
			})
		}}
		err := q.begin()
		if err == nil {
			err = route(q)
		}
		if err != nil && !q.replying && !writeError(w, err) && ctx.Err() == nil {
			log.Errorf("%s %q failed: %v", r.Method, r.URL.Path, err)
		}
		if s.Observe != nil {
			s.Observe(operation, err)
		}
	})
}

func (q *request) begin() (err error) {
	memory := baseMemory
	if length := q.r.ContentLength; q.r.ProtoMajor == 2 && (length < 0 || length > streamWindow) {
		memory += streamWindow
	} else if q.r.ProtoMajor == 2 {
		memory += int(length)
	}
	if err := q.reserve(memory); err != nil {
		return err
	}
	if q.query, err = url.ParseQuery(q.r.URL.RawQuery); err != nil {
		return fmt.Errorf("%w: the query is malformed", errBadRequest)
	}
	if text := q.r.PathValue("id"); text != "" {
		if q.id, err = codec.ParseBlobID(text); err != nil {
			return fmt.Errorf("%w: %w", errBadRequest, err)
		}
	}
	return nil
}

// reserve counts memory against the server's limit until the request ends.
func (q *request) reserve(bytes int) error {
	release := q.memory.take(q.origin, bytes)
	if release == nil {
		return protocols.Refuse(protocols.Busy, "the node has too many requests; try again shortly")
	}
	q.held = append(q.held, release)
	return nil
}

// checkContentType accepts a body of BCS, which production's client sends with no type.
func (q *request) checkContentType() error {
	if given := q.r.Header.Get("Content-Type"); given != "" && !strings.HasPrefix(given, binaryType) {
		return fmt.Errorf("%w: the body must be BCS, as %s", errUndecodable, binaryType)
	}
	return nil
}

// readBody reads a body that is no sliver. One above limit gets the error tooLarge.
func (q *request) readBody(limit int, tooLarge kind) ([]byte, error) {
	oversize := fmt.Errorf("%w: the body has more than %d bytes", tooLarge, limit)
	if q.r.ContentLength > int64(limit) {
		return nil, oversize
	} else if q.r.ContentLength >= 0 {
		limit = int(q.r.ContentLength)
	}
	// What is parsed from it takes as much again.
	if err := cmp.Or(q.checkContentType(), q.reserve(2*limit)); err != nil {
		return nil, err
	}
	control := http.NewResponseController(q.w)
	_ = control.SetReadDeadline(time.Now().Add(smallTimeout))
	body, err := io.ReadAll(io.LimitReader(q.r.Body, int64(limit)+1))
	if err != nil {
		return nil, cutShort(err)
	} else if len(body) > limit {
		return nil, oversize
	}
	_ = control.SetReadDeadline(time.Time{})
	return body, nil
}

const binaryType = "application/octet-stream"

// writeBCS sends the parts as one body.
func (q *request) writeBCS(parts ...[]byte) error {
	length := 0
	for _, part := range parts {
		length += len(part)
	}
	q.w.Header().Set("Content-Type", binaryType)
	q.w.Header().Set("Content-Length", strconv.Itoa(length))
	q.replying = true
	for _, part := range parts {
		if _, err := q.w.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// flag reads a parameter that is true, false or absent.
func (q *request) flag(name string) (bool, error) {
	if text := q.query.Get(name); q.query.Has(name) && text != "true" && text != "false" {
		return false, fmt.Errorf("%w: %s must be true or false", errBadRequest, name)
	}
	return q.query.Get(name) == "true", nil
}

func parseAxis(name, text string) (codec.Axis, error) {
	i := slices.Index([]string{codec.Primary.String(), codec.Secondary.String()}, text)
	if i < 0 {
		return 0, fmt.Errorf("%w: %s must be primary or secondary", errBadRequest, name)
	}
	return codec.Axis(i), nil
}

// parseIndex reads the index of a pair or a sliver. One from end on gets the error outOfRange.
func parseIndex(text string, end int, outOfRange kind) (codec.SliverIndex, error) {
	index, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%w: %.20q is not an index", errBadRequest, text)
	} else if int(index) >= end {
		return 0, fmt.Errorf("%w: index %d is not below %d", outOfRange, index, end)
	}
	return codec.SliverIndex(index), nil
}
