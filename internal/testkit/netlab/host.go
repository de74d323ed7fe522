//go:build netns && linux

package netlab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Host is a machine with loopback and one interface. It shares the test's files.
type Host struct {
	lab       *Lab
	namespace string
	addr      netip.Addr
	uplink    *uplink
}

func (h *Host) site() *uplink { return h.uplink }

// IP returns the address of the host's interface.
func (h *Host) IP() netip.Addr { return h.addr }

// Command returns a command that runs on the host. ip replaces itself with it, so signals to its
// process reach it. The end of the test kills it; waiting for it is up to the caller.
func (h *Host) Command(name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(h.lab.t.Context(), "ip", append([]string{"netns", "exec", h.namespace, name}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// Do runs f in the host's network namespace. Sockets that f opens stay in that namespace after Do
// returns. Goroutines that f starts run outside it.
func (h *Host) Do(f func() error) error {
	there, err := os.Open("/var/run/netns/" + h.namespace)
	if err != nil {
		return err
	}
	defer there.Close()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	here, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return err
	}
	defer here.Close()
	if err := unix.Setns(int(there.Fd()), unix.CLONE_NEWNET); err != nil {
		return err
	}
	defer func() {
		if err := unix.Setns(int(here.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(fmt.Sprint("a thread is stuck in a lab's namespace: ", err))
		}
	}()
	return f()
}

// DialContext dials from the host, as for an [net/http.Transport]. The address
// must hold an IP address, since a name would be resolved outside the lab.
func (h *Host) DialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, errors.Join(errors.New("a lab has no names"), err)
	}
	err = h.Do(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

func (h *Host) configure(prefix int, gateway netip.Addr) {
	h.ip("link set eth0 up",
		"addr flush dev eth0",
		fmt.Sprintf("addr add %s/%d dev eth0", h.addr, prefix),
		fmt.Sprintf("route replace default via %s", gateway))
}

func (h *Host) ip(commands ...string) {
	h.lab.run(exec.Command("ip", "-netns", h.namespace, "-batch", "-"), strings.Join(commands, "\n")+"\n")
}

func (h *Host) nft(script string) { h.lab.run(h.Command("nft", "-f", "-"), script) }

func (h *Host) sysctl(name, value string) {
	if err := h.Do(func() error { return os.WriteFile("/proc/sys/"+name, []byte(value), 0) }); err != nil {
		h.lab.t.Fatal(err)
	}
}
