package p2p

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/p2p/internal/limits"
)

var thisMachine = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}

// A proxied is a host behind a reverse proxy, which says that its callers are where the test likes.
// Nothing is ever sent to those addresses.
type proxied struct {
	*Host
	front  peer.AddrInfo
	header atomic.Pointer[string]
}

func startProxied(t *testing.T, trusted []netip.Prefix) *proxied {
	p := &proxied{Host: start(t, Config{Listen: addrs(loopbackTCP + "/ws"), TrustedProxies: trusted})}
	back := &url.URL{Scheme: "http", Host: "127.0.0.1:" + p.Addrs()[0][1].Value()}
	front := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(back)
		r.Out.Header.Set("X-Forwarded-For", *p.header.Load())
	}})
	t.Cleanup(front.Close)
	p.front = peer.AddrInfo{ID: p.ID(), Addrs: addrs("/ip4/127.0.0.1/tcp/" + must(url.Parse(front.URL)).Port() + "/ws")}
	return p
}

// call connects a new stranger, and returns the address that the host sees it at, or nil if it is refused.
func (p *proxied) call(t *testing.T, forwardedFor string) (*Host, ma.Multiaddr) {
	p.header.Store(&forwardedFor)
	caller := start(t, Config{})
	caller.SetMembers([]peer.AddrInfo{p.front})
	if _, err := echo(t.Context(), caller, p.ID(), 1); err != nil {
		return caller, nil
	}
	return caller, p.bestConn(caller.ID()).RemoteMultiaddr()
}

func TestLimitsForEachAddressApplyBehindAProxy(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		trusted     []netip.Prefix
		seenAt      string
		othersGetIn bool
	}{
		"trusted":     {thisMachine, "192.0.2.1", true},
		"not trusted": {nil, "127.0.0.1", false},
	} {
		t.Run(name, func(t *testing.T) {
			server := startProxied(t, c.trusted)
			for i := range limits.StrangerConnsPerIP {
				// What comes before the proxy's own entry is the caller's claim.
				if _, seen := server.call(t, fmt.Sprintf("198.51.100.%d, 192.0.2.1", i)); ipOf(seen).String() != c.seenAt {
					t.Fatalf("caller %d is seen at %v, want %s", i, seen, c.seenAt)
				}
			}
			if _, seen := server.call(t, "192.0.2.1"); seen != nil {
				t.Error("one address got more than its share")
			}
			if _, seen := server.call(t, "192.0.2.2"); (seen != nil) != c.othersGetIn {
				t.Errorf("a caller from another address is seen at %v", seen)
			}
		})
	}
}

func TestProxyCannotSendTwoRequestsOnAConnection(t *testing.T) {
	server := startProxied(t, thisMachine)
	resp, err := http.Get("http://127.0.0.1:" + server.Addrs()[0][1].Value())
	check(t, err)
	defer resp.Body.Close()
	if !resp.Close {
		t.Error("the next request would count as the first one's client's")
	}
}

func TestNoDialBackToAProxy(t *testing.T) {
	server, asker := startProxied(t, nil), listening(t)
	server.header.Store(new(string))
	asker.SetMembers([]peer.AddrInfo{server.front})
	_, err := asker.DialBack(t.Context(), server.ID())
	wantError(t, err, "a proxy's address")
}

func TestUselessAndUnsafeProxiesAreRefused(t *testing.T) {
	_, err := New(Config{Listen: addrs(loopbackTCP), TrustedProxies: thisMachine})
	wantError(t, err, "needs a WebSocket listener")
	_, err = New(Config{Listen: addrs(loopbackTCP + "/ws"), TrustedProxies: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}})
	wantError(t, err, "any caller could then claim any address")
}
