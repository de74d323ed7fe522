package nodeapi

import (
	"crypto/tls"
	"net"
	"net/netip"
	"sync"
)

// The official SDK opens a connection for each sliver, 2,100 in all if one node has every shard.
const maxConnections, connectionsPerOrigin = 4096, 2560

// originOf returns what counts as one caller: an IPv4 address, or an IPv6 network.
func originOf(hostPort string) netip.Prefix {
	remote, _ := netip.ParseAddrPort(hostPort)
	addr := remote.Addr().Unmap()
	origin, _ := addr.Prefix(min(addr.BitLen(), 64))
	return origin
}

// quota shares an amount among origins, and makes nobody wait.
type quota struct {
	total, perOrigin int

	mu       sync.Mutex // guards used and byOrigin
	used     int
	byOrigin map[netip.Prefix]int
}

func newQuota(total, perOrigin int) *quota {
	return &quota{total: total, perOrigin: perOrigin, byOrigin: map[netip.Prefix]int{}}
}

// take returns nil if there is too little left. release may be called more than once.
func (q *quota) take(origin netip.Prefix, amount int) (release func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.used+amount > q.total || q.byOrigin[origin]+amount > q.perOrigin {
		return nil
	}
	q.used, q.byOrigin[origin] = q.used+amount, q.byOrigin[origin]+amount
	return sync.OnceFunc(func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.used, q.byOrigin[origin] = q.used-amount, q.byOrigin[origin]-amount; q.byOrigin[origin] == 0 {
			delete(q.byOrigin, origin)
		}
	})
}

// listener limits connections, and does TLS on them.
type listener struct {
	net.Listener
	tls         *tls.Config
	connections *quota
}

func (l listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if release := l.connections.take(originOf(conn.RemoteAddr().String()), 1); release != nil {
			return connection{tls.Server(conn, l.tls), release}, nil
		}
		_ = conn.Close()
	}
}

// connection hides from net/http that it is TLS. Production's client speaks HTTP/2 without asking for it by ALPN,
// and net/http looks for HTTP/2's preface only on what it takes for plain text.
type connection struct {
	net.Conn
	release func()
}

func (c connection) Close() error {
	c.release()
	return c.Conn.Close()
}
