// Package gateway is Walrus's HTTP publisher, aggregator and upload relay, on top of a client.Client. Start with New.
//
// To add a route, write a method like readFolder, which returns its error for writeFailure to send, and add it to
// blobRoutes, or to readBelowBlobs; a new path prefix also goes into New. A route that writes calls guard.checkWrite
// first, and one that reads calls beginReading, and gets its bytes as source.go does. Who may do what is decided by the
// methods of guard alone. Then describe it in openapi.yaml, which is served under /v1/api, and in docs/http.md.
package gateway

import (
	"cmp"
	"crypto/sha256"
	_ "embed" // for the OpenAPI file
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"runtime"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	logging "github.com/ipfs/go-log/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/internal/cache"
	"github.com/walrusd/walrusd/client/internal/uploadrelay"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
)

var log = logging.Logger("walrus/gateway")

//go:embed openapi.yaml
var openAPI string

// ClientMemory is the client.Options.Memory that a gateway expects of its
// client when it decides how many requests to work on at once.
const ClientMemory = buffers.GatewayMemory

// Config describes a gateway. Only Client is required.
type Config struct {
	// Client returns the client to work with. While that is nil, blobs get 503.
	Client func() *client.Client
	// TempDir holds uploads until they are stored. The default is the system's.
	TempDir string

	// ReadOnly refuses all writes.
	ReadOnly bool
	// Token is the bearer token that every write must carry. With none, writes
	// are taken from loopback only.
	Token string
	// JWT, if set, lets a JSON Web Token stand in for Token in one store. Nobody writes without one of the two then.
	JWT *JWTConfig
	// AllowOrigins are the other origins whose pages may write, or "*".
	AllowOrigins []string
	// AllowHosts are the host names, beside localhost, under which writes
	// without a token are taken.
	AllowHosts []string
	// AlwaysOpen says that the network cannot be closed, as on Sui. On a closed one, and until Client has shown
	// that it is not, every request needs Token unless it is from this machine.
	AlwaysOpen bool
	// ManageAccount lets the holder of the token, or with none loopback, list, keep and delete the account's blobs.
	ManageAccount bool

	// BurnAfterStore, on Sui, burns each blob object that a store makes and does not send on. Its blob stays until
	// it expires, and can no longer be extended or deleted.
	BurnAfterStore bool

	// Cache keeps what has been read. By default there is none.
	Cache CacheConfig

	// Relay says who may use the upload relay. By default that is whoever may write.
	Relay RelayConfig

	// Blocklist names blobs that are neither served nor stored.
	Blocklist []codec.BlobID
	// Control, if set, gets Token and Blocklist from New, and can then replace them.
	Control *Control
	// MaxBodySize bounds uploads, and MaxBlobSize the blobs served. Zero leaves
	// only the bound of the encoding.
	MaxBodySize, MaxBlobSize int64
	// MaxQuiltBodySize bounds the uploads of quilts. Zero means MaxBodySize.
	MaxQuiltBodySize int64
	// AllTagHeaders sends a patch's tags as headers even if they are not among the allowed headers, but for those that
	// act beyond the reply, such as Set-Cookie.
	AllTagHeaders bool
	// AllowedHeaders are the attributes that become headers, in any case. Nil means Walrus's: content-type,
	// content-disposition, content-encoding, content-language, content-location, link and authorization.
	AllowedHeaders []string

	// Fallback, if set, gets the requests for all other paths.
	Fallback http.Handler
	// PublicPaths are those of Fallback that hold no data, and are served to anyone on a closed network too.
	PublicPaths []string
	// Metrics, if set, gets the gateway's metrics.
	Metrics prometheus.Registerer
}

type gateway struct {
	config Config
	guard  *guard
	access *accessWatch
	load   *load
	// cache is nil if there is none.
	cache   *readCache
	folders *folderCache
	tickets ticketSigner
	// detected has the types of the contents that were read last; see reading.serve.
	detected *lru.Cache[[sha256.Size]byte, string]
	// tips is nil unless the upload relay takes a tip.
	tips *spentTips
	// stallTimeout is how long a caller may take to send or receive one chunk of a blob.
	stallTimeout time.Duration
	mux          *http.ServeMux
}

// New returns the handler of a gateway. It limits the requests at work, and drops callers that move a blob
// too slowly. The http.Server should limit connections, headers and the time for all other requests.
func New(config Config) (http.Handler, error) {
	if config.Client == nil {
		return nil, errors.New("a gateway needs a client")
	}
	if err := checkAllowedHeaders(config.AllowedHeaders); err != nil {
		return nil, err
	}
	config.Control = cmp.Or(config.Control, new(Control))
	config.Control.SetBlocklist(config.Blocklist)
	guard, err := newGuard(config)
	if err != nil {
		return nil, err
	}
	g := &gateway{config: config, guard: guard, load: newLoad(), folders: newFolderCache(), stallTimeout: time.Minute, mux: http.NewServeMux()}
	g.access = &accessWatch{client: config.Client, alwaysOpen: config.AlwaysOpen}
	g.tickets = newTicketSigner(config.Control)
	if config.Relay.Tip != nil {
		if g.tips, err = openSpentTips(config.Relay.Dir); err != nil {
			return nil, err
		}
	}
	if g.detected, err = lru.New[[sha256.Size]byte, string](maxDetected); err != nil {
		return nil, err
	}
	if g.cache, err = newReadCache(config, answerLife); err != nil {
		return nil, err
	} else if g.cache != nil {
		runtime.AddCleanup(g, (*cache.Cache).Close, g.cache.Cache) // a handler has no Close
	}
	requests := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "walrus_gateway_requests_total", Help: "HTTP requests for blobs, by method and status code.",
	}, []string{"method", "code"})
	seconds := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "walrus_gateway_request_duration_seconds", Help: "Time to answer an HTTP request for a blob, by method.",
		Buckets: []float64{0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300},
	}, []string{"method"})
	if config.Metrics != nil {
		if err := errors.Join(config.Metrics.Register(requests), config.Metrics.Register(seconds), g.cache.register(config.Metrics)); err != nil {
			return nil, fmt.Errorf("register the gateway's metrics: %w", err)
		}
	}
	blobs := promhttp.InstrumentHandlerDuration(seconds, promhttp.InstrumentHandlerCounter(requests, g.blobRoutes()))
	for _, path := range []string{"/v1/blobs", "/v1/quilts", "/v1/files", "/v1/folders", "/v1/tickets", "/v1alpha", uploadrelay.TipPath, uploadrelay.UploadPath} {
		g.mux.Handle(path, g.crossOrigin(blobs))
		g.mux.Handle(path+"/", g.crossOrigin(blobs))
	}
	account := g.accountRoutes()
	g.mux.Handle(accountPath, account)
	g.mux.Handle(accountPath+"/", account)
	g.mux.Handle("/status", g.crossOrigin(plainText("OK")))
	g.mux.Handle("/v1/api", g.crossOrigin(plainText(openAPI)))
	g.mux.Handle("/", cmp.Or(config.Fallback, http.NotFoundHandler()))
	return g, nil
}

func (g *gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	serveExchange(w, r, func(w http.ResponseWriter, r *http.Request) {
		r.URL = trimSlashes(r.URL)
		g.serveIfAllowed(w, r)
	})
}

// trimSlashes drops the extra slashes that come of joining a base URL and a path, or of a habit. It leaves those at the
// end of a file's name or a folder's path, and of the fallback's pages.
func trimSlashes(u *url.URL) *url.URL {
	path := "/" + strings.TrimLeft(u.EscapedPath(), "/")
	has := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(path, prefix) })
	}
	if !has("/v1/", "/v1alpha/", "/status", "/metrics") {
		return u
	} else if !has("/v1/folders/", ticketPath, "/v1/blobs/by-quilt-id/") {
		path = strings.TrimRight(path, "/")
	}
	trimmed := *u
	trimmed.RawPath = path
	trimmed.Path, _ = url.PathUnescape(path) // EscapedPath is valid
	return &trimmed
}

func (g *gateway) blobRoutes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("PUT /v1/blobs", g.handle(g.store))
	// Without this, ServeMux would redirect to the path with a slash, and trimSlashes back.
	mux.Handle("GET /v1/blobs", g.handle(func(w http.ResponseWriter, _ *http.Request) error {
		w.Header().Set("Allow", "PUT")
		return refuse(http.StatusMethodNotAllowed, "add a blob's ID to the path to read it, or use PUT to store one")
	}))
	mux.Handle("GET "+uploadrelay.TipPath, g.handle(g.tipConfig))
	mux.Handle("POST "+uploadrelay.UploadPath, g.handle(g.relay))
	mux.Handle("GET /v1/blobs/{path...}", g.handle(g.readBelowBlobs))
	mux.Handle("GET /v1/files/{id}/{path}", g.handle(g.readFile))
	mux.Handle("GET /v1/folders/{id}", g.handle(g.readFolder))
	mux.Handle("GET /v1/folders/{id}/{path...}", g.handle(g.readFolder))
	mux.Handle("GET "+ticketPath+"{ticket}/{path...}", g.handle(g.readByTicket))
	mux.Handle("PUT /v1/quilts", g.handle(g.storeQuilt))
	mux.Handle("GET /v1/quilts/{id}/patches", g.handle(g.listPatches))
	mux.Handle("GET /v1alpha/blobs/{id}/stream", g.handle(g.stream))
	mux.Handle("GET "+concatPath, g.handle(g.concat))
	mux.Handle("POST "+concatPath, g.handle(g.concat))
	return mux
}

func plainText(body string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "use GET", http.StatusMethodNotAllowed)
			return
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = io.WriteString(w, body)
	})
}

// handle turns a route into a handler. It lifts the server's write timeout, which a large blob outlasts.
func (g *gateway) handle(route func(http.ResponseWriter, *http.Request) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Time{})
		err := route(w, r)
		g.extendWriteDeadline(w)
		if err != nil {
			writeFailure(w, r, err)
		}
	})
}

// extendWriteDeadline gives the caller stallTimeout to receive the next part of the reply.
func (g *gateway) extendWriteDeadline(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(g.stallTimeout))
}

func (g *gateway) client() (*client.Client, error) {
	if c := g.config.Client(); c != nil {
		return c, nil
	}
	return nil, fail(http.StatusServiceUnavailable, "BLOB_UNAVAILABLE", "the node is still starting; try again shortly")
}

func (g *gateway) checkBlocklist(id codec.BlobID) error {
	if g.config.Control.blocks(id) {
		return g.dropIfEnded(id, fmt.Errorf("%w: %s is on this gateway's block list", client.ErrBlocked, id))
	}
	return nil
}
