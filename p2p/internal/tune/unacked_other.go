//go:build !linux

package tune

import (
	"net"
	"time"
)

func limitUnacked(net.Conn, time.Duration) bool { return false }
