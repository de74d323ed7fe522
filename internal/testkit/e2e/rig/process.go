package rig

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

// A Machine is where processes run: [Loopback], or a host of a netlab.
type Machine interface {
	Command(name string, args ...string) *exec.Cmd
	DialContext(ctx context.Context, network, address string) (net.Conn, error)
}

// Loopback is the test's own machine. Its nodes listen on 127.0.0.1 alone.
var Loopback Machine = new(loopback)

type loopback struct{ net.Dialer }

func (*loopback) Command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	dieWithParent(cmd)
	return cmd
}

// Output collects what a process prints.
type Output struct {
	mu   sync.Mutex // guards text
	text bytes.Buffer
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// A Process is one run of a binary.
type Process struct {
	Stdout, Stderr Output

	cmd  *exec.Cmd
	done chan struct{}
	err  error // set before done is closed
}

// launch keeps the user's own settings, node and wallet out of reach: whatever
// the process looks for by default is under home.
func launch(cmd *exec.Cmd, home string) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "WALRUS_") || strings.HasPrefix(v, "XDG_")
	})
	for _, name := range []string{"HOME", "TMPDIR", "USERPROFILE", "LocalAppData", "AppData", "TMP"} {
		cmd.Env = append(cmd.Env, name+"="+home)
	}
	cmd.Env = append(cmd.Env, "WALRUS_CACHE_SIZE=0") // a read is to show what the nodes hold
	cmd.Dir, cmd.Stdout, cmd.Stderr = home, &p.Stdout, &p.Stderr
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.done)
		p.err = cmd.Wait()
	}()
	return p, nil
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal os.Signal) { _ = p.cmd.Process.Signal(signal) }

// Kill is kill -9. It returns when the process is gone.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.done
}

// Wait waits for the end, and kills a process that outlasts Patience. An error
// wraps an [*exec.ExitError] and quotes standard error.
func (p *Process) Wait() error {
	overdue := time.AfterFunc(Patience, p.Kill)
	defer overdue.Stop()
	if <-p.done; p.err != nil {
		return fmt.Errorf("%s %s: %w: %s", filepath.Base(p.cmd.Args[0]), strings.Join(p.cmd.Args[1:], " "), p.err, &p.Stderr)
	}
	return nil
}
