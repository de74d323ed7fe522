//go:build netns && linux

package netlab

import (
	"bytes"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// tap makes an interface on the host whose other end is the returned file.
func (h *Host) tap(name string) (f *os.File) {
	err := h.Do(func() error {
		req, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		req.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, req); err != nil {
			unix.Close(fd)
			return err
		}
		f = os.NewFile(uintptr(fd), name)
		return nil
	})
	if err != nil {
		h.lab.t.Fatalf("making a tap device: %v", err)
	}
	// A long queue keeps frames from being dropped while the test's process has no CPU.
	h.ip("link set " + name + " txqueuelen 16384")
	return f
}

// delayLink carries frames between two taps, each after delay. It does the job
// of netem, which not every kernel has.
func delayLink(t testing.TB, a, b *os.File, delay time.Duration) {
	type frame struct {
		data []byte
		due  time.Time
	}
	var running sync.WaitGroup
	for from, to := range map[*os.File]*os.File{a: b, b: a} {
		wire := make(chan frame, 16384)
		running.Go(func() {
			defer close(wire)
			buf := make([]byte, 2048)
			for {
				n, err := from.Read(buf)
				if err != nil {
					return
				}
				wire <- frame{bytes.Clone(buf[:n]), time.Now().Add(delay)}
			}
		})
		running.Go(func() {
			for f := range wire {
				time.Sleep(time.Until(f.due))
				_, _ = to.Write(f.data) // an interface that is down loses frames
			}
		})
	}
	t.Cleanup(func() {
		a.Close()
		b.Close()
		running.Wait()
	})
}
