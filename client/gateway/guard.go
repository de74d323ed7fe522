package gateway

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/walrusd/walrusd/client/internal/uploadrelay"
)

// guard decides who may write. A write spends the operator's storage.
type guard struct {
	readOnly, manageAccount bool
	// control has the token.
	control *Control
	// jwt is nil unless Config.JWT is set.
	jwt            *jwtVerifier
	origins, hosts []string
}

func newGuard(config Config) (g *guard, err error) {
	g = &guard{readOnly: config.ReadOnly, manageAccount: config.ManageAccount, control: config.Control}
	if config.Token != "" {
		if err := g.control.SetToken(config.Token); err != nil {
			return nil, err
		}
	}
	if config.JWT != nil {
		if g.jwt, err = newJWTVerifier(*config.JWT); err != nil {
			return nil, err
		}
	}
	for _, given := range config.AllowOrigins {
		origin := strings.ToLower(strings.TrimSuffix(given, "/"))
		if u, err := url.Parse(origin); origin != "*" && (err != nil || u.Host == "" || origin != u.Scheme+"://"+u.Host || strings.Contains(origin, "*")) {
			return nil, fmt.Errorf("%q is not an origin: expected a scheme and a host, as in https://app.example or http://localhost:5173, or *", given)
		}
		// Browsers omit a scheme's default port from the Origin header.
		for scheme, port := range map[string]string{"http://": ":80", "https://": ":443"} {
			if strings.HasPrefix(origin, scheme) {
				origin = strings.TrimSuffix(origin, port)
			}
		}
		g.origins = append(g.origins, origin)
	}
	for _, host := range config.AllowHosts {
		if host == "" || strings.ContainsAny(host, "/* ") {
			return nil, fmt.Errorf("%q is not a host name, such as store.example", host)
		}
		g.hosts = append(g.hosts, hostname(host))
	}
	return g, nil
}

func hash(token string) []byte {
	sum := sha256.Sum256([]byte(token))
	return sum[:]
}

func hostname(hostPort string) string {
	return strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
}

// bearer returns a request's bearer token, or "".
func bearer(r *http.Request) string {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}

// carriesToken reports whether the gateway has a token, and the request carries it.
func (g *guard) carriesToken(r *http.Request) bool {
	return g.isToken(bearer(r)) || g.isToken(r.Header.Get(ownerHeader))
}

func (g *guard) hasToken() bool { return g.control.token.Load() != nil }

func (g *guard) isToken(text string) bool {
	token := g.control.token.Load()
	return token != nil && subtle.ConstantTimeCompare(hash(text), *token) == 1
}

// checkStore is checkWrite for the routes that also take a JWT. It returns the JWT's permit, or nil if the request
// needs none. No browser sends a JWT unasked, so it is good from any origin.
func (g *guard) checkStore(r *http.Request) (*permit, error) {
	if g.jwt == nil || g.readOnly || g.carriesToken(r) {
		return nil, g.checkWrite(r)
	}
	return g.jwt.verify(bearer(r))
}

// checkWrite returns nil if the request may write anything.
func (g *guard) checkWrite(r *http.Request) error {
	if g.readOnly {
		return fail(http.StatusForbidden, "READ_ONLY", "this gateway only reads")
	}
	if err := g.checkOrigin(r); err != nil {
		return err
	}
	switch {
	case g.carriesToken(r):
		return nil
	case g.hasToken():
		return fail(http.StatusUnauthorized, "INVALID_TOKEN", "writes need the header `Authorization: Bearer TOKEN`, with the gateway's token")
	case g.jwt != nil:
		return fail(http.StatusUnauthorized, "TOKEN_REQUIRED",
			"this needs the gateway's own token, since a JWT only stores a blob or a quilt, and this gateway has none; its operator sets one with --token-file")
	}
	if !fromLoopback(r) {
		return fail(http.StatusUnauthorized, "TOKEN_REQUIRED",
			"writes from another machine, or through a proxy, need a bearer token, and this gateway has none; its operator sets one with --token-file")
	}
	// Against DNS rebinding: a page whose host name has been pointed at this machine passes the origin and
	// loopback checks. Only its Host header shows that it is foreign.
	host := hostname(r.Host)
	if _, err := netip.ParseAddr(host); err != nil && host != "localhost" && !strings.HasSuffix(host, ".localhost") && !slices.Contains(g.hosts, host) {
		return fail(http.StatusForbidden, "HOST_NOT_ALLOWED", "writes under the name %.100q are refused; use 127.0.0.1, or have the operator add it with --allow-host", host)
	}
	return nil
}

// checkOwner is stricter than checkWrite: leave to store is no leave to see or delete what is stored.
func (g *guard) checkOwner(r *http.Request) error {
	if !g.manageAccount {
		return fail(http.StatusForbidden, "NOT_MANAGED", "this gateway does not serve %s, as walrusd does; use `walrus list-blobs`", accountPath)
	}
	if !fromOwnOrigin(r) {
		return fail(http.StatusForbidden, "ORIGIN_NOT_ALLOWED", "only the gateway's own page may use %s, whatever --allow-origin says", accountPath)
	}
	if g.hasToken() && !g.isToken(r.Header.Get(ownerHeader)) {
		return fail(http.StatusUnauthorized, "INVALID_TOKEN", "%s needs the header `%s: TOKEN`, with the gateway's token", accountPath, ownerHeader)
	}
	if err := g.checkWrite(r); err != nil || g.hasToken() || g.fromThisMachine(r) {
		return err
	}
	return fail(http.StatusUnauthorized, "TOKEN_REQUIRED",
		"this request seems to come through a proxy or a forwarded port, so it needs a token, and this gateway has none; its operator sets one with --token-file")
}

// fromOwnOrigin reports whether a request is from the gateway's own page, or from no page. Sec-Fetch-Site holds
// behind a proxy that changes Host, but browsers send it only over HTTPS and to loopback.
func fromOwnOrigin(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin" || site == "none"
	}
	origin := r.Header.Get("Origin")
	return origin == "" || strings.EqualFold(origin, "http://"+r.Host) || strings.EqualFold(origin, "https://"+r.Host)
}

// proxyHeaders show that a request from loopback began elsewhere.
var proxyHeaders = []string{"Forwarded", "Via", "X-Forwarded-For", "X-Real-Ip"}

func fromLoopback(r *http.Request) bool {
	remote, err := netip.ParseAddrPort(r.RemoteAddr)
	return err == nil && remote.Addr().IsLoopback() &&
		!slices.ContainsFunc(proxyHeaders, func(name string) bool { return r.Header.Get(name) != "" })
}

func (g *guard) checkOrigin(r *http.Request) error {
	origin, host := strings.ToLower(r.Header.Get("Origin")), strings.ToLower(r.Host)
	if origin == "" || origin == "http://"+host || origin == "https://"+host || slices.Contains(g.origins, origin) || slices.Contains(g.origins, "*") {
		return nil
	}
	return fail(http.StatusForbidden, "ORIGIN_NOT_ALLOWED", "pages from %.100q may not write; the operator can add that origin with --allow-origin", origin)
}

// crossOrigin lets any page read replies, and answers preflights. It also puts
// every reply in a sandbox, so that a stored page has no origin and no scripts.
func (g *gateway) crossOrigin(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", "sandbox")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Access-Control-Allow-Origin", "*")
		if r.Method != http.MethodOptions {
			header.Set("Access-Control-Expose-Headers", "Accept-Ranges, Content-Range, ETag, Retry-After, "+identifierHeader)
			next.ServeHTTP(w, r)
			return
		}
		methods := "GET, HEAD"
		switch mayWrite := !g.guard.readOnly && g.guard.checkOrigin(r) == nil; {
		case r.URL.Path == concatPath, r.URL.Path == uploadrelay.UploadPath && (mayWrite || g.config.Relay.public()):
			methods += ", POST"
		case mayWrite, g.guard.jwt != nil && !g.guard.readOnly:
			methods += ", PUT"
		}
		header.Set("Access-Control-Allow-Methods", methods)
		header.Set("Access-Control-Allow-Headers", "*, Authorization")
		header.Set("Access-Control-Max-Age", "86400")
		header.Set("Vary", "Origin")
	})
}
