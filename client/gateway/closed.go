package gateway

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
)

// accessInterval is how often other machines' requests make a gateway ask whether the network has been closed,
// and accessTimeout how long they wait for the answer.
const accessInterval, accessTimeout = time.Second, 2 * time.Second

// accessWatch knows whether the network is closed (chain.State.Closed).
type accessWatch struct {
	client     func() *client.Client
	alwaysOpen bool
	// state is the last one read, or nil.
	state atomic.Pointer[chain.State]

	mu    sync.Mutex // guards asked, and is held while asking
	asked time.Time
}

// closed costs no I/O. If it is not known, the network counts as closed.
func (a *accessWatch) closed() (closed, known bool) {
	if a.alwaysOpen {
		return false, true
	}
	if c := a.client(); c != nil {
		if ledger, ok := c.Chain().(interface{ Closed() bool }); ok {
			return ledger.Closed(), true
		}
	}
	state := a.state.Load()
	return state == nil || state.Closed, state != nil
}

// refresh reads the state, unless that was done just now. If the network is away, the last one stands.
func (a *accessWatch) refresh() {
	c := a.client()
	if state := a.state.Load(); a.alwaysOpen || c == nil || state != nil && state.Rules == 0 { // Sui cannot be closed
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if time.Since(a.asked) < accessInterval {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), accessTimeout) // not the request's, which its caller could end
	defer cancel()
	if state, err := c.Chain().State(ctx); err == nil {
		a.state.Store(state)
	} else if errors.Is(err, chain.ErrNoAccess) {
		a.state.Store(&chain.State{Rules: chain.VotingRules, Closed: true})
	}
	a.asked = time.Now()
}

// serveIfAllowed stands before every route, Config.Fallback's too, and keeps a closed network closed.
func (g *gateway) serveIfAllowed(w http.ResponseWriter, r *http.Request) {
	var refusal error
	if !g.isPublic(r) {
		refusal = g.guard.checkRead(r)
	}
	closed, known := g.access.closed()
	if refusal != nil || !known {
		g.access.refresh()
		closed, known = g.access.closed()
	}
	switch {
	case refusal == nil || !closed || g.config.Client() == nil && !g.goesToFallback(r): // without a client, routes have nothing to give
		g.mux.ServeHTTP(&accessWriter{ResponseWriter: w, access: g.access, mayRead: refusal == nil}, r)
	case r.Method == http.MethodOptions && !strings.HasPrefix(r.URL.Path, accountPath): // a browser sends no token with a preflight
		g.crossOrigin(http.NotFoundHandler()).ServeHTTP(w, r)
	default:
		if !known {
			refusal = fail(http.StatusServiceUnavailable, "BLOB_UNAVAILABLE", "the node is still starting, and does not know yet who may read; try again shortly")
		}
		header := w.Header()
		header.Set("Cache-Control", "no-store")
		header.Set("Access-Control-Allow-Origin", "*") // so that a page's author sees why
		if g.guard.hasToken() && strings.Contains(r.Header.Get("Accept"), "text/html") {
			w = challenger{w}
		}
		writeFailure(w, r, refusal)
	}
}

// isPublic reports whether a request needs no token: it is for a page without data, or its route checks a ticket.
func (g *gateway) isPublic(r *http.Request) bool {
	_, pattern := g.mux.Handler(r)
	return pattern == ticketPath || pattern == "/" && slices.Contains(g.config.PublicPaths, r.URL.EscapedPath())
}

func (g *gateway) goesToFallback(r *http.Request) bool {
	_, pattern := g.mux.Handler(r)
	return pattern == "/"
}

// challenger makes a browser ask its user for the token, since a link cannot carry a header.
type challenger struct{ http.ResponseWriter }

func (c challenger) WriteHeader(status int) {
	if status == http.StatusUnauthorized {
		c.Header().Set("WWW-Authenticate", `Basic realm="walrusd: any name, and the token as password"`)
	}
	c.ResponseWriter.WriteHeader(status)
}

// checkRead says whether a request may be served if the network is closed.
func (g *guard) checkRead(r *http.Request) error {
	if g.carriesToken(r) || g.storesWithJWT(r) {
		return nil
	}
	// A browser grants the other two ways to every page that it shows.
	_, password, _ := r.BasicAuth()
	switch {
	case g.isToken(password), g.fromThisMachine(r):
	case !g.hasToken():
		return fail(http.StatusUnauthorized, "TOKEN_REQUIRED",
			"this network is closed, so requests from another machine, through a proxy or under another host name need a token, and this gateway has none; its operator sets one with --token-file")
	default:
		return fail(http.StatusUnauthorized, "INVALID_TOKEN", "this network is closed, so requests need the header `Authorization: Bearer TOKEN`, with the gateway's token")
	}
	// A page that only embeds a reply, as an image or a frame, sends no Origin.
	site := r.Header.Get("Sec-Fetch-Site")
	embedded := r.Header.Get("Origin") == "" && (site == "cross-site" || site == "same-site") && r.Header.Get("Sec-Fetch-Dest") != "document"
	if embedded || g.checkOrigin(r) != nil {
		return fail(http.StatusForbidden, "ORIGIN_NOT_ALLOWED", "this network is closed, so pages from other origins need the gateway's token; the operator can add an origin with --allow-origin")
	}
	return nil
}

// storesWithJWT reports whether a request is one for which a JWT is enough, and has a good one.
func (g *guard) storesWithJWT(r *http.Request) bool {
	if g.jwt == nil || r.Method != http.MethodPut || r.URL.Path != "/v1/blobs" && r.URL.Path != "/v1/quilts" {
		return false
	}
	_, err := g.jwt.verify(bearer(r))
	return err == nil
}

// fromThisMachine is stricter than the check of a write without a token. It also knows a proxy by HTTP/1.0,
// which nginx speaks unless told otherwise, and by a Host that names another interface.
func (g *guard) fromThisMachine(r *http.Request) bool {
	if !fromLoopback(r) || !r.ProtoAtLeast(1, 1) || r.Header.Get("X-Forwarded-Host")+r.Header.Get("X-Forwarded-Proto") != "" {
		return false
	}
	host := hostname(r.Host)
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.IsLoopback() || addr.IsUnspecified()
	}
	return host == "localhost" || strings.HasSuffix(host, ".localhost") || !g.hasToken() && slices.Contains(g.hosts, host)
}

// accessWriter keeps a closed network's replies out of caches, and ends a reply to a stranger when the network is closed.
type accessWriter struct {
	http.ResponseWriter
	access         *accessWatch
	mayRead, begun bool
}

func (w *accessWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *accessWriter) WriteHeader(status int) {
	w.begin()
	w.ResponseWriter.WriteHeader(status)
}

func (w *accessWriter) Write(p []byte) (int, error) {
	w.begin()
	return w.ResponseWriter.Write(p)
}

func (w *accessWriter) begin() {
	closed, known := w.access.closed()
	if closed && !w.mayRead && w.access.client() != nil {
		panic(http.ErrAbortHandler)
	}
	if closed && known && !w.begun {
		w.Header().Set("Cache-Control", "no-store")
		if w.Header().Get("Cross-Origin-Resource-Policy") == "" {
			w.Header().Set("Cross-Origin-Resource-Policy", "same-origin") // for a browser that sends no Sec-Fetch-Site
		}
	}
	w.begun = true
}
