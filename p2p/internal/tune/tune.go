// Package tune fits libp2p's security and multiplexing layers to bulk transfers and to links that
// may be slow or vanish. Start at [Security]; [Muxer] picks its settings from what that finds out.
package tune

import (
	"context"
	"net"
	"sync"
	"syscall"
	"time"

	pool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
)

const (
	unackedTimeout = 12 * time.Second
	recordSize     = 16 << 10 // the most that one TLS record holds
)

// Security wraps a security transport to batch writes and to have dead TCP connections closed.
type Security struct{ sec.SecureTransport }

// SecureInbound implements [sec.SecureTransport].
func (s Security) SecureInbound(ctx context.Context, raw net.Conn, p peer.ID) (sec.SecureConn, error) {
	return secure(ctx, raw, p, s.SecureTransport.SecureInbound)
}

// SecureOutbound implements [sec.SecureTransport].
func (s Security) SecureOutbound(ctx context.Context, raw net.Conn, p peer.ID) (sec.SecureConn, error) {
	return secure(ctx, raw, p, s.SecureTransport.SecureOutbound)
}

func secure(ctx context.Context, raw net.Conn, p peer.ID, handshake func(context.Context, net.Conn, peer.ID) (sec.SecureConn, error)) (sec.SecureConn, error) {
	under := &corkedConn{Conn: raw}
	secured, err := handshake(ctx, under, p)
	if err != nil {
		return nil, err
	}
	c := &conn{SecureConn: secured, under: under}
	if addr, ok := raw.RemoteAddr().(*net.TCPAddr); ok && addr.IP.IsLoopback() {
		c.loopback = true
	} else {
		limitUnacked(raw)
	}
	return c, nil
}

// limitUnacked asks the kernel to close a TCP connection whose data stays unacknowledged for
// unackedTimeout. A relayed connection needs none, as it closes with those that carry it. Where the
// kernel will not, and for a WebSocket, a dead connection lasts until yamux's ping times out.
func limitUnacked(c net.Conn) {
	if socket, ok := c.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = setUnackedTimeout(fd, unackedTimeout) })
		}
	}
}

// conn sends all the TLS records of one write in one system call.
type conn struct {
	sec.SecureConn
	under    *corkedConn
	loopback bool
}

func (c *conn) Write(p []byte) (int, error) {
	if len(p) <= recordSize {
		return c.SecureConn.Write(p)
	}
	buf := pool.Get(len(p) + len(p)/16)
	defer pool.Put(buf)
	c.under.cork(buf[:0])
	n, err := c.SecureConn.Write(p)
	if flushErr := c.under.flush(); flushErr != nil {
		return 0, flushErr
	}
	return n, err
}

// Close closes the socket first if a write is under way, so that a stuck write cannot block it.
func (c *conn) Close() error {
	if c.under.mu.TryLock() {
		c.under.mu.Unlock()
	} else {
		_ = c.under.Close() // SecureConn.Close below gives the result
	}
	return c.SecureConn.Close()
}

// corkedConn holds writes back between cork and flush.
type corkedConn struct {
	net.Conn
	mu   sync.Mutex // guards held, and keeps writes in order
	held []byte     // nil when writes go straight through
}

func (c *corkedConn) cork(buf []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held = buf
}

func (c *corkedConn) flush() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.Conn.Write(c.held)
	c.held = nil
	return err
}

func (c *corkedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		return c.Conn.Write(p)
	}
	c.held = append(c.held, p...)
	return len(p), nil
}
