package tune

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// These tests run yamux over pipes, on a simulated clock. A pipe has no socket, so it takes the
// path of a WebSocket, and of a system whose kernel does not report dead connections.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newSession(t *testing.T, over net.Conn, isServer, toMember bool) network.MuxedConn {
	session := must(NewMuxer(func(peer.ID) bool { return toMember }).NewConn(over, isServer, &network.NullScope{}))
	t.Cleanup(func() { _ = session.Close() })
	return session
}

// slowUplink returns the ends of a link. What near writes waits in a buffer of 64 KiB, as in a
// socket, and leaves at rate bytes a second.
func slowUplink(rate int) (near, far net.Conn) {
	near, nearSide := net.Pipe()
	far, farSide := net.Pipe()
	buffer := make(chan []byte, 64)
	go func() { _, _ = io.Copy(nearSide, farSide) }()
	go func() {
		defer close(buffer)
		for {
			packet := make([]byte, 1<<10)
			n, err := nearSide.Read(packet)
			if err != nil {
				return
			}
			buffer <- packet[:n]
		}
	}()
	go func() {
		defer farSide.Close()
		for packet := range buffer {
			time.Sleep(time.Duration(len(packet)) * time.Second / time.Duration(rate))
			_, _ = farSide.Write(packet)
		}
	}()
	return near, far
}

func TestSlowUplinkKeepsItsConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(time.Hour) }) // for the buffer to drain
		const size = 1 << 20
		near, far := slowUplink(4 << 10)
		home, reader := newSession(t, near, false, true), newSession(t, far, true, true)
		go func() {
			s := must(home.OpenStream(t.Context()))
			_, _ = s.Write(make([]byte, size))
			_ = s.CloseWrite()
		}()
		if n, err := io.Copy(io.Discard, must(reader.AcceptStream())); n != size || err != nil {
			t.Errorf("%d of %d bytes arrived: %v", n, size, err)
		}
	})
}

func TestSilentConnectionIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, far) }()
		session := newSession(t, near, false, true)
		time.Sleep(keepAlive + writeTimeout + time.Second)
		if !session.IsClosed() {
			t.Error("it is still open")
		}
	})
}

func TestWindowDependsOnThePeerAndNotOnWhoDialed(t *testing.T) {
	for member, want := range map[bool]int{false: 256 << 10, true: 1 << 20} {
		for _, dialed := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				near, far := net.Pipe()
				node, other := newSession(t, near, !dialed, member), newSession(t, far, dialed, true)
				s := must(other.OpenStream(t.Context()))
				must(node.AcceptStream())
				_ = s.SetWriteDeadline(time.Now().Add(time.Second))
				if unread, _ := s.Write(make([]byte, 2<<20)); unread != want {
					t.Errorf("member %v, dialed %v: the node took %d unread bytes, want %d", member, dialed, unread, want)
				}
			})
		}
	}
}
