package cmd_test

import (
	"bufio"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// closedPipe returns a pipe whose reader has gone, as after `| head -1`.
func (s shell) closedPipe() *os.File {
	r, w, err := os.Pipe()
	s.check(err)
	s.check(r.Close())
	s.t.Cleanup(func() { _ = w.Close() })
	return w
}

// onTerminal gives a command a terminal of its own, and returns that terminal's other end.
func (s shell) onTerminal(command *exec.Cmd) *os.File {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY|syscall.O_NONBLOCK, 0)
	if err != nil {
		s.t.Skipf("there are no terminals here: %v", err)
	}
	s.check(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	s.check(err)
	terminal, err := os.OpenFile(fmt.Sprintf("/dev/pts/%d", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	s.check(err)
	s.t.Cleanup(func() { _, _ = master.Close(), terminal.Close() })
	command.Stdin, command.Stdout, command.Stderr = terminal, terminal, terminal
	command.SysProcAttr.Setsid, command.SysProcAttr.Setctty = true, true
	return master
}

func (s shell) readUntil(r *os.File, text string) (out string) {
	s.t.Helper()
	s.check(r.SetReadDeadline(time.Now().Add(patience)))
	for lines := bufio.NewScanner(r); !strings.Contains(out, text); out += lines.Text() + "\n" {
		if !lines.Scan() {
			s.t.Fatalf("the output ended without %q:\n%s", text, out)
		}
	}
	return out
}

func TestClosedPipe(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: t.TempDir()}
	node := s.command("walrusd", "--shards", "10")
	node.Stdout, node.Stderr = s.closedPipe(), s.closedPipe()
	stop := s.start(node)
	s.await("the node", func() bool { _, status := s.run("walrus", "info", "epoch"); return status == 0 })

	for _, name := range []string{"a", "b", "c"} {
		s.write(name, name)
	}
	id := strings.TrimSpace(s.expect(0, "walrus blob-id --n-shards 10 c"))
	for _, line := range []string{"walrus store a b c", "walrus read " + id, "walrus list-blobs --json"} {
		var messages strings.Builder
		command := s.command(strings.Fields(line)...)
		command.Stdout, command.Stderr = s.closedPipe(), &messages
		if status := s.status(command.Run()); status != 141 || messages.Len() > 0 {
			t.Errorf("%s ended with %d, and said %q", line, status, &messages)
		}
	}
	if list := s.expect(0, "walrus list-blobs"); strings.Count(list, "deletable") != 3 {
		t.Errorf("not every file was stored:\n%s", list)
	}
	stop()
}

func TestClosedTerminal(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: t.TempDir()}
	var stops []func()
	var urls []string
	for _, words := range [][]string{
		{"walrusd", "--shards", "10"},
		{"walrus", "aggregator"},
		{"walrus", "json", `{"command": {"publisher": {"bindAddress": "127.0.0.1:0"}}}`},
	} {
		daemon := s.command(words...)
		terminal := s.onTerminal(daemon)
		stops = append(stops, s.start(daemon))
		urls = append(urls, regexp.MustCompile(`http://[\d.:]+`).FindString(s.readUntil(terminal, "Ready.")))
		s.check(terminal.Close())
		s.check(daemon.Process.Signal(syscall.SIGHUP)) // as the shell does too
	}
	s.write("a", "a")
	s.expect(0, "walrus store a", "Stored a")

	// Any other command stops as on Ctrl-C.
	s.check(unix.Mkfifo(filepath.Join(s.dir, "pipe"), 0o600))
	store := s.command("walrus", "store", "pipe")
	terminal := s.onTerminal(store)
	s.check(store.Start())
	pipe, err := os.OpenFile(filepath.Join(s.dir, "pipe"), os.O_WRONLY, 0) // returns once the command reads
	s.check(err)
	defer pipe.Close()
	s.check(terminal.Close())
	if status := s.status(store.Wait()); status != 129 {
		t.Errorf("a store whose terminal closed ended with %d", status)
	}

	for i, stop := range slices.Backward(stops) {
		response, err := http.Get(urls[i] + "/status")
		s.check(err)
		s.check(response.Body.Close())
		stop()
	}
}
