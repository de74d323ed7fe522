package tune

import (
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// limitUnacked has the kernel close a TCP connection whose data stays
// unacknowledged for d, and reports whether it will.
func limitUnacked(c net.Conn, d time.Duration) (ok bool) {
	socket, isSocket := c.(syscall.Conn)
	if !isSocket {
		return false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) {
		ok = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(d.Milliseconds())) == nil
	})
	return ok && err == nil
}
