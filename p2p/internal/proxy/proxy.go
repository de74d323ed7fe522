// Package proxy is libp2p's WebSocket transport, made to see through the operator's reverse proxy.
// A connection from a trusted proxy gets the address in its X-Forwarded-For header, so the limits
// and everything else that goes by a peer's address apply to the client. Start at [NewWebSocket].
package proxy

import (
	"bufio"
	"bytes"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// maxHead limits a request's first line and headers. net/http takes some KiB more than it is told
	// to, and a client whose head was taken but not searched would pass for the proxy.
	maxHead        = 64 << 10
	maxSearched    = 2 * maxHead
	requestTimeout = 15 * time.Second
)

var (
	webSocket   = ma.StringCast("/ws")
	thisMachine = ma.StringCast("/ip4/127.0.0.1/tcp/0")
)

// NewWebSocket returns a transport whose listeners believe the proxies at the trusted addresses.
func NewWebSocket(up transport.Upgrader, resources network.ResourceManager, trusted []netip.Prefix) (transport.Transport, error) {
	return websocket.New(upgrader{up, resources, trusted}, resources, nil,
		websocket.WithHTTPHandler(http.NotFoundHandler()), // without one, the next option is ignored
		websocket.WithHTTPServerConfig(func(s *http.Server) {
			// Take one request on a connection, or a proxy might send the next for another client.
			s.SetKeepAlivesEnabled(false)
			s.Protocols = nil
			s.MaxHeaderBytes = maxHead
			s.ReadTimeout, s.WriteTimeout = requestTimeout, requestTimeout // both end at the upgrade
		}))
}

// proxies are the addresses that are trusted.
type proxies []netip.Prefix

func (p proxies) has(ip netip.Addr) bool {
	return slices.ContainsFunc(p, func(prefix netip.Prefix) bool { return prefix.Contains(ip) })
}

// client returns the client that a request's head names, or the zero Addr. Each proxy appends the
// address that called it, so whatever stands before the last untrusted one is that caller's own word.
func (p proxies) client(head []byte) (ip netip.Addr) {
	req, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(head)))
	if err != nil {
		return ip
	}
	for _, hop := range slices.Backward(strings.Split(strings.Join(req.Header.Values("X-Forwarded-For"), ","), ",")) {
		if ip = parseIP(strings.TrimSpace(hop)); !p.has(ip) {
			break
		}
	}
	return ip
}

// parseIP takes an address with or without a port. It returns the zero Addr for anything else.
func parseIP(text string) netip.Addr {
	if host, _, err := net.SplitHostPort(text); err == nil {
		text = host
	}
	ip, _ := netip.ParseAddr(text)
	return ip.Unmap().WithZone("")
}

// upgrader wraps the transport's two listeners: that of sockets, and that of WebSockets.
type upgrader struct {
	transport.Upgrader
	resources network.ResourceManager
	trusted   proxies
}

func (u upgrader) GateMaListener(l manet.Listener) transport.GatedMaListener {
	return u.Upgrader.GateMaListener(socketListener{l, u.trusted})
}

func (u upgrader) UpgradeGatedMaListener(t transport.Transport, l transport.GatedMaListener) transport.Listener {
	if len(u.trusted) > 0 {
		l = clientListener{l, u.resources}
	}
	return u.Upgrader.UpgradeGatedMaListener(t, l)
}

type socketListener struct {
	manet.Listener
	trusted proxies
}

func (l socketListener) Accept() (manet.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	if l.trusted.has(parseIP(conn.RemoteAddr().String())) {
		return &proxiedConn{Conn: conn, trusted: l.trusted}, nil
	}
	return plainConn{conn}, nil
}

// plainConn tells the resource manager that a socket is for a WebSocket.
type plainConn struct{ manet.Conn }

func (c plainConn) RemoteMultiaddr() ma.Multiaddr {
	return c.Conn.RemoteMultiaddr().Encapsulate(webSocket)
}

// proxiedConn is a socket from a trusted proxy. It learns the client from the request as that is read.
type proxiedConn struct {
	manet.Conn
	trusted proxies
	head    []byte // what has been read, until passed
	passed  bool
	client  atomic.Pointer[net.TCPAddr]
}

// RemoteMultiaddr is what the socket is charged to until its request has been read. The proxy's own
// address would let one client use up the limits of all.
func (c *proxiedConn) RemoteMultiaddr() ma.Multiaddr { return thisMachine }

// RemoteAddr becomes the WebSocket's address. It is the proxy's if the request names no client.
func (c *proxiedConn) RemoteAddr() net.Addr {
	if client := c.client.Load(); client != nil {
		return client
	}
	return c.Conn.RemoteAddr()
}

func (c *proxiedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.passed {
		return n, err
	}
	c.head = append(c.head, p[:n]...)
	const end = "\r\n\r\n"
	if len(c.head) > maxSearched || bytes.Contains(c.head[max(0, len(c.head)-n-len(end)):], []byte(end)) {
		if ip := c.trusted.client(c.head); ip.IsValid() {
			c.client.Store(&net.TCPAddr{IP: ip.AsSlice(), Port: c.Conn.RemoteAddr().(*net.TCPAddr).Port})
		}
		c.head, c.passed = nil, true
	}
	return n, err
}

// clientListener charges each WebSocket anew, now that its address is the client's.
type clientListener struct {
	transport.GatedMaListener
	resources network.ResourceManager
}

func (l clientListener) Accept() (manet.Conn, network.ConnManagementScope, error) {
	for {
		conn, scope, err := l.GatedMaListener.Accept()
		if err != nil {
			return nil, nil, err
		}
		scope.Done()
		if scope, err = l.resources.OpenConnection(network.DirInbound, true, conn.RemoteMultiaddr()); err == nil {
			return conn, scope, nil
		}
		_ = conn.Close()
	}
}
